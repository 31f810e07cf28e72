"""Layers on top of `solve`. The core never imports them."""
