"""The first stage: a good dual point."""
