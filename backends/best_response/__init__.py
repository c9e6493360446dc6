"""The global best response: what each player can gain, found by search and bounded by proof."""
