"""The description of an instrument, which sensors, stacks and rates all hand to the core."""
