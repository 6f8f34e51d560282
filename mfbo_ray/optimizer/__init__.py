"""The ask-and-tell `Optimizer`, its `Strategy`, the names of the parts, and what `auto` means."""
