"""The pipeline and its options: from values along directions to a gradient."""
