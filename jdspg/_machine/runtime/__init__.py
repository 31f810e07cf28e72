"""Where and how compiled code runs: routes, devices, callbacks and interrupts."""
