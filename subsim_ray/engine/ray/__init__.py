"""The Ray side of the engine: the driver actor, its tasks, connecting and the embedded start."""
