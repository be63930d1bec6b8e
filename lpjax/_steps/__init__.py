"""How long a step should be. Each way of choosing one is a `Step`."""
