"""A state-space model with missing steps, in gaussbp and statsmodels.

Each side builds its model before the clock starts, except in the task "from arrays".
"""

import numpy as np
from trees import covariance, stable


def model(steps):
    rng = np.random.default_rng(0)
    F, Q, H, R = stable(4, rng), covariance(4, rng), rng.normal(size=(2, 4)), covariance(2, rng)
    y = rng.normal(size=(steps, 2))
    y[rng.random(steps) < 0.1] = np.nan
    return y, F, Q, H, R


def spread(draw, mean, var):
    """Two exact draws agree only in distribution: these are near 0 and 1."""
    z = (draw - mean) / np.sqrt(var)
    return z.mean(), (z**2).mean()


def ours(steps, task):
    import gaussbp as gbp

    arrays = model(steps)

    def build():
        return gbp.state_space(*arrays, (np.zeros(4), np.eye(4)))

    graph = build()

    def posterior():
        return gbp.infer(graph, engine="compiled")

    def smooth():
        post = posterior()
        return post.mean("state"), post.cov("state")

    def judge(draw):
        post = posterior()
        return spread(draw, post.mean("state"), post.var("state"))

    return {
        "evidence": (lambda: posterior().log_evidence, float),
        "from arrays": (lambda: gbp.infer(build(), engine="compiled").log_evidence, float),
        "smoothing": (smooth, lambda moments: np.append(*moments)),
        "one draw": (lambda: posterior().sample(1, rng=0)["state"][0], judge),
    }[task]


def statsmodels(steps, task):
    from statsmodels.tsa.statespace import simulation_smoother as smoothers
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV

    y, F, Q, H, R = model(steps)

    def build():
        matrices = {"transition": F, "state_cov": Q, "design": H, "obs_cov": R}
        built = smoothers.SimulationSmoother(2, 4, selection=np.eye(4), **matrices)
        built.bind(y)
        built.initialize_known(np.zeros(4), np.eye(4))
        return built

    built = build()
    sampler = built.simulation_smoother(simulation_output=smoothers.SIMULATION_STATE)

    def smooth():
        result = built.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)
        return result.smoothed_state.T, result.smoothed_state_cov.transpose(2, 0, 1)

    def draw():
        sampler.simulate()
        return sampler.simulated_state.T

    def judge(draw):
        mean, cov = smooth()
        return spread(draw, mean, cov.diagonal(0, 1, 2))

    return {
        "evidence": (built.loglike, float),
        "from arrays": (lambda: build().loglike(), float),
        "smoothing": (smooth, lambda moments: np.append(*moments)),
        "one draw": (draw, judge),
    }[task]
