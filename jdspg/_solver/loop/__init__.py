"""The second stage: projected gradient steps, from any point in the box."""
