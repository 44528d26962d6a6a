"""Host drivers that run the stages in order: density, modes, saddles, merging, labels."""
