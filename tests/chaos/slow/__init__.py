"""Single faults on clusters. They are slow, so `make chaos` runs them and `make test` does not."""
