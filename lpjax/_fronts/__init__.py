"""The functions that users call. Each turns its arguments into a run of the pipeline."""
