"""Seeing a dose and setting it, in a Gaussian Bayesian network. Writes seen.svg and set.svg.

Sicker patients get higher doses, and recover less well. The drug helps, by way of its level in
the blood. Each variable is measured from its average.
"""

import gaussbp as gbp


def model():
    g = gbp.FactorGraph()
    illness, dose, level, recovery = map(g.add_variable, ["illness", "dose", "level", "recovery"])
    g.add_factor(illness, var=1)
    g.add_factor(dose, mean=illness, var=0.25)
    g.add_factor(level, mean=0.8 * dose, var=0.1)
    g.add_factor(recovery, mean=level - 2 * illness, var=0.5)
    return g


if __name__ == "__main__":
    g = model()
    cases = {"seen": g.given({"dose": 1}), "set": g.without("f_dose").given({"dose": 1})}
    places = {"illness": (1, 1), "dose": (0, 0), "level": (1, 0), "recovery": (2, 0)}
    for how, graph in cases.items():
        post = gbp.infer(graph)
        print(f"a dose of 1 is {how}")
        for name in ("illness", "recovery"):
            print(f"  {name:8} {post.mean(name):z5.2f} +/- {post.var(name) ** 0.5:.2f}")
        gbp.draw(graph, "directed", posterior=post, positions=places).save(f"{how}.svg")
