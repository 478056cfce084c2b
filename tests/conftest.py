import os

import matplotlib
import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import anes96
from threadpoolctl import threadpool_limits
from workloads import REFERENCE, draw_classes, three_classes

from lcreg import LCRegression
from lcreg.estimation import _loop

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def shaken():
    """With LCREG_SHAKE=seed, move each start in its last bits, as another processor would."""
    seed, stepper = os.environ.get("LCREG_SHAKE"), _loop._stepper

    def shake(mixture, options, stack, dtype, fresh):
        rng, eps = np.random.default_rng(int(seed)), np.finfo(dtype).eps
        moved = stack._make(x * (1 + rng.uniform(-2, 2, x.shape[1:]) * eps) for x in stack)
        return stepper(mixture, options, moved, dtype, fresh)

    with pytest.MonkeyPatch.context() as patch:
        if seed:
            patch.setattr(_loop, "_stepper", shake)
        yield


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread(request):
    """The workers fill the cores already. Only the tests of thread limits need more threads."""
    with threadpool_limits(None if request.path.name == "test_parallel.py" else 1):
        yield


@pytest.fixture(scope="session")
def reference():
    """The folder of other programs' results, which the project does not ship."""
    if not (REFERENCE / "fits.json").exists():
        reason = "the reference data are absent: set LCREG_REFERENCE to their folder"
        (pytest.fail if os.environ.get("LCREG_REQUIRE_REFERENCE") else pytest.skip)(reason)
    return REFERENCE


@pytest.fixture(scope="session")
def anes():
    return anes96.load_pandas().data


@pytest.fixture(scope="session")
def survey_master():
    """Three classes; items with 2, 3 and 4 labels and gaps; covariates; a survey design."""
    rng = np.random.default_rng(3)
    data = three_classes(900, 0.85, rng).data.drop(columns=["y3", "y4", "y9"])
    truth = data["truth"].to_numpy()
    data["a"] = np.array(["hi", "lo", "mid"])[
        (truth + (rng.random(900) < 0.4) * rng.integers(3, size=900)) % 3
    ]
    data["b"] = np.where(rng.random(900) < 0.55, truth, rng.integers(4, size=900)) + 1
    for item in ("y1", "a", "b"):
        data[item] = data[item].mask(rng.random(900) < 0.08)
    return data.assign(
        g=rng.choice(["p", "q", "r"], 900),
        age=rng.uniform(18, 80, 900),
        f=rng.integers(0, 4, 900),
        w=rng.uniform(0.5, 3, 900),
        psu=rng.integers(60, size=900),
        out=truth + rng.normal(size=900),
    ).assign(stratum=lambda d: d["psu"] % 4)


@pytest.fixture
def survey(survey_master):
    return survey_master.copy()


@pytest.fixture(scope="session")
def items():
    return ["y1", "y2", "y5", "y6", "y7", "y8", "a", "b"]


@pytest.fixture(scope="session")
def make(survey_master, items):
    def model(formula="~ x + g", data=survey_master, n_classes=3, **options):
        return LCRegression.from_formula(
            formula, data, indicators=items, n_classes=n_classes, **options
        )

    return model


@pytest.fixture(scope="session")
def res(make):
    return make().fit()


@pytest.fixture(scope="session")
def revealed():
    """Two copies of the class as the indicators: the model is then a multinomial logit."""
    rng = np.random.default_rng(5)
    data = three_classes(700, 0.8, rng).data[["x", "truth"]]
    return data.assign(
        u=data["truth"], v=data["truth"], d=rng.integers(2, size=700), z=rng.normal(size=700)
    )


@pytest.fixture(scope="session")
def misfit():
    """Two classes; a and b have three answers, and depend on each other; x and g act on c and a.

    The scores s and t and the count n differ by class too; x acts on s, and g on n.
    """
    rng, n = np.random.default_rng(11), 500
    x, g = rng.normal(size=n), rng.integers(2, size=n)
    truth = (rng.logistic(0.8 * x + 0.5 * g - 0.7) > 0).astype(int)
    sign, (a, b) = 2 * truth[:, None] - 1, np.indices((3, 3)).reshape(2, -1)
    cell = draw_classes(0.7 * sign * (a + b) + 0.5 * (a - 1) * (b - 1 + g[:, None]), rng)
    yes = rng.logistic(1.5 * sign + np.outer(x, [0.7, 0, 0])) > 0
    data = pd.DataFrame(yes.astype(float), columns=list("cde")).assign(a=a[cell], b=b[cell])
    data = data[list("abcde")].mask(rng.random((n, 5)) < [0.1, 0.1, 0.05, 0, 0])
    return data.assign(
        x=x,
        g=g,
        Intercept=1.0,
        w=rng.uniform(0.5, 3, n),
        school=rng.integers(25, size=n),
        k=rng.integers(2, size=n),
        out=truth + rng.normal(size=n),
        known=np.where(rng.random(n) < 0.1, truth + 1, np.nan),
        s=rng.normal(50 + 10 * truth + 3 * x, 6 + 3 * truth),
        n=rng.poisson(np.exp(0.3 + truth + 0.3 * g)),
        t=rng.normal(truth / 50, 0.01),
    ).pipe(lambda d: d.assign(**{y: d[y].mask(rng.random(n) < 0.1) for y in "sn"}))


@pytest.fixture(scope="session")
def repaired(misfit):
    def model(formula="~ x + g", data=misfit, kind=LCRegression, items="abcde", **options):
        return kind.from_formula(formula, data, indicators=list(items), **options)

    return model


@pytest.fixture
def pyplot():
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")
