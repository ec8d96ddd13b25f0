"""Each model's side of the commands. `core.registry.MODELS` names them; see `cli.adapter`."""
