"""Requests as the page would send them."""

import json

import numpy as np

import gaussbp as gbp


class Client:
    def __init__(self, *arguments, **options):
        self.playground = gbp.play(*arguments, **options)

    def raw(self, text):
        return json.loads(self.playground._session.answer(text), parse_constant=_refuse)

    def __call__(self, do="look", **fields):
        answer = self.raw(json.dumps({"do": do, **fields}))
        assert "error" not in answer, answer["error"]
        return answer

    def posterior(self):
        return gbp.infer(gbp.clump(self.playground.graph), engine="reference")


def _refuse(word):
    raise AssertionError(f"A browser cannot parse {word}.")


def moments(answer, layer=None):
    """Each latent node's means and sds, with inf where it is flat."""
    names = [v["name"] for v in answer["outline"]["variables"] if v["latent"]]
    return {
        name: (np.array(node["mean"]), np.array([np.inf if s is None else s for s in node["sd"]]))
        for name, node in zip(names, (layer or answer["exact"])["nodes"], strict=True)
    }


def assert_matches(answer, post, layer=None):
    for name, (mean, sd) in moments(answer, layer).items():
        np.testing.assert_allclose(mean, np.ravel(post.mean(name)), rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(sd**2, np.ravel(post.var(name)), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(answer["evidence"]["value"], post.log_evidence, 1e-10, 1e-10)
