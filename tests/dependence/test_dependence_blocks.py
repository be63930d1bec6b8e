import jax
import numpy as np
import pytest
import scipy.linalg
from dependence_cases import (
    autoregressive,
    error,
    jacobian_of,
    others,
    solve_with,
    tolerance,
)

from lpjax import dependence as dep

PAIR = dep.gaussian([[1.0, 1.0], [1.0, 4.0]])
SHARES = dep.dirichlet(dim=2)
X = np.array([1.3, 0.4, 7.0, 0.2, 0.5])
JACOBIAN = scipy.linalg.block_diag([[1, 0.25], [1, 1]], 1, [[1, -0.4], [-0.625, 1]])


@pytest.mark.parametrize(
    "parts",
    [
        (PAIR, None, SHARES),
        ([PAIR, dep.independent(1), SHARES],),
        (([0, 1], PAIR), (2, None), (slice(3, 5), dep.dirichlet())),
        ([(range(3, 5), SHARES), (np.arange(2), PAIR)],),
        ({(0, 1): PAIR, (4, 3): SHARES},),
        (zip([[0, 1], [3, 4]], [PAIR, SHARES], strict=True),),
        (dep.blocks(([0, 1], PAIR), dim=3), [lambda x_j, z: (1 - x_j) * z] * 2),
    ],
)
def test_spellings(parts):
    assert error(jacobian_of(dep.blocks(*parts), X), JACOBIAN) < 1e-6


def test_scattered_blocks_of_one_kind_keep_their_own_parameters(dtype):
    rng = np.random.default_rng(0)
    indices = rng.permutation(14)[:12].reshape(4, 3)
    covs = [autoregressive(rho, 3) * np.outer([1, 2, 3], [1, 2, 3]) for rho in (0.2, -0.4, 0.6)]
    models = [dep.gaussian(cov) for cov in covs]
    model = dep.blocks((indices[0], models[0]), (indices[1:3], models[1]), (indices[3], models[2]))
    jacobian = np.eye(14)
    for rows, k in zip(indices, [0, 1, 1, 2], strict=True):
        jacobian[np.ix_(rows, rows)] = covs[k] / np.diag(covs[k])
    x, g = rng.normal(size=(2, 14))
    assert error(jacobian_of(model, x), jacobian) < tolerance(dtype)
    assert error(solve_with(model, x, g), np.linalg.solve(jacobian.T @ jacobian, g)) < tolerance(
        dtype
    )


@pytest.mark.filterwarnings("ignore:J is singular")
def test_each_block_has_its_own_rank():
    def r(j, x_j, z):
        return (1 - x_j) * z

    user = dep.from_function(r, inverse=lambda j, x: others(x, j) / (1 - x[j]))
    jacobian = scipy.linalg.block_diag([[1, -0.4], [-0.625, 1]], [[1, -1], [-1, 1]])
    g = np.array([1.0, 2.0, 3.0, 5.0])
    for model in (user, SHARES):
        solution = solve_with(dep.blocks(([[0, 1], [2, 3]], model)), [0.2, 0.5, 0.25, 0.75], g)
        assert error(solution, np.linalg.pinv(jacobian.T @ jacobian) @ g) < 1e-5


def test_cost_is_per_block():
    d, corr = 100_000, autoregressive(0.5, 10)
    model = dep.blocks([dep.gaussian(corr)] * (d // 10))
    g = np.random.default_rng(0).normal(size=d).astype(np.float32)
    compiled = jax.jit(model.solve).lower(g, g).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * g.nbytes
    assert error(compiled(g, g), np.linalg.solve(corr @ corr, g.reshape(-1, 10).T).T.ravel()) < 1e-5


def test_program_size_is_flat_in_the_number_of_blocks():
    def equations(n):
        model = dep.blocks([dep.clayton(1.0 + k, dim=2) for k in range(n)])
        return str(jax.make_jaxpr(model.solve)(np.zeros(2 * n), np.zeros(2 * n))).count(" = ")

    assert equations(3) == equations(300)


def test_a_bad_point_is_reported_in_the_coordinates_of_x():
    model, x = dep.blocks(([0, 1], SHARES), ([4, 3], SHARES)), np.array([0.1, 0.2, -9, 0.3, -0.5])
    with pytest.raises(ValueError, match=r"positive.*x\[4\] = -0.5"):
        model.jacobian(x)


@pytest.mark.parametrize(
    "parts, kind, message",
    [
        ((([0, 1], PAIR), ([1, 2], SHARES)), ValueError, "overlap: coordinate 1"),
        ((([0, 0], PAIR),), ValueError, "overlap"),
        ((([0, 1, 2], PAIR),), ValueError, "Block 0 has 3 indices"),
        ((([0, 5], PAIR),), ValueError, "coordinate 5.*only 5"),
        ((([0, -1], PAIR),), ValueError, "non-negative"),
        ((([0.0, 1.0], PAIR),), ValueError, "integers"),
        (((slice(3, None), PAIR),), ValueError, "needs an end"),
        (((3, dep.dirichlet()),), TypeError, "single number"),
        ((([0, 1], np.eye(2)),), TypeError, "dependence.gaussian"),
        ((PAIR, ([2, 3], SHARES)), TypeError, "every block or for none"),
        ((PAIR, dep.dirichlet()), ValueError, "Block 1.*`dim=`"),
        ((PAIR, SHARES), ValueError, "4 variables.*given 5"),
        ((), ValueError, "at least one"),
    ],
)
def test_bad_blocks(parts, kind, message):
    with pytest.raises(kind, match=message):
        dep.blocks(*parts).jacobian(X)
