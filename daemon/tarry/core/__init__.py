"""Cost models, the dynamic program, policies and the batcher. Standard library only."""
