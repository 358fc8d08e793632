"""The country example of Papaspiliopoulos and Zanella, on simulated data.

For person j in country i, whose covariate is s[i]:

    y[i, j]  ~ N(alpha + theta[i] z[i, j] + gamma[i] w[i, j], sigma2[i])
    theta[i] ~ N(a + b s[i], tau)
    gamma[i] ~ N(c + d s[i], lambda)

Written so, the graph has cycles: every y joins alpha, theta[i] and gamma[i]. It becomes a tree
when each country holds (alpha, theta[i], gamma[i]) as one vector, whose alpha is a copy with
variance zero.
"""

import numpy as np

import gaussbp as gbp

TAU, LAMBDA = 0.25, 0.09
TRUTH = {"alpha": 2.0, "a": 1.0, "b": 0.5, "c": -1.0, "d": 0.3}


def make_data(rng, countries=12, people=600):
    alpha, a, b, c, d = TRUTH.values()
    s, sigma2 = rng.normal(size=countries), rng.uniform(0.5, 2.0, countries)
    theta, gamma = rng.normal(a + b * s, TAU**0.5), rng.normal(c + d * s, LAMBDA**0.5)
    country, (z, w) = rng.integers(countries, size=people), rng.normal(size=(2, people))
    y = rng.normal(alpha + theta[country] * z + gamma[country] * w, sigma2[country] ** 0.5)
    return y, z, w, country, s, sigma2


def model(y, z, w, country, s, sigma2):
    X = [[[1, 0, 0, 0, 0], [0, 1, si, 0, 0], [0, 0, 0, 1, si]] for si in s]
    level = gbp.Level(cov=np.diag([0, TAU, LAMBDA]), design=X, name="country")
    design = np.column_stack([np.ones(len(y)), z, w])
    return gbp.nested(y, country, level, design=design, noise_var=sigma2)


if __name__ == "__main__":
    post = gbp.infer(model(*make_data(np.random.default_rng(0))))
    print("        true  posterior")
    for name, mean, var in zip(TRUTH, post.mean("beta"), post.var("beta"), strict=True):
        print(f"{name:5} {TRUTH[name]:6.2f} {mean:6.2f} +/- {var**0.5:.2f}")
    draws = post.sample(1000, rng=0)
    gap = abs(draws["country"][:, :, 0] - draws["beta"][:, :1]).max()
    print(f"log evidence {post.log_evidence:.2f}")
    print(f"In 1,000 joint draws, the copies of alpha differ from it by at most {gap:.0e}.")
