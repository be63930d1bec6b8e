"""A linear classifier for the UCI handwritten digits (Alpaydin and Kaynak), from scikit-learn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

Batch = tuple[np.ndarray, np.ndarray]


def splits(*, validation: bool) -> tuple[Batch, Any, Batch]:
    """Training, validation and test data. A quarter is held out for testing."""
    pixels, labels = load_digits(return_X_y=True)

    def split(x: np.ndarray, y: np.ndarray) -> tuple[Batch, Batch]:
        x1, x2, y1, y2 = train_test_split(x, y, test_size=0.25, random_state=0, stratify=y)
        return (x1, y1), (x2, y2)

    # On uncentred pixels a class can stop being predicted at all, and then no probe moves it.
    centre = split(pixels, labels)[0][0].mean(axis=0)
    features = np.column_stack([pixels - centre, np.ones(len(labels))]).astype(np.float32)
    train, test = split(features, labels.astype(np.int32))
    return (*split(*train), test) if validation else (train, None, test)


def initial_params() -> jax.Array:
    return jnp.zeros((65, 10))


def error_rate(params: jax.Array, batch: Batch) -> jax.Array:
    features, labels = batch
    return jnp.mean(jnp.argmax(features @ params, axis=1) != labels)
