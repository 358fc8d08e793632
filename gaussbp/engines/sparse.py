"""The plan for a clumped graph whose rows all have noise."""

from gaussbp.engines.interface import Plan
from gaussbp.graph.flat import FlatGraph
from gaussbp.planning.blocks import Blocks


def sparse_plan(graph: FlatGraph, blocks: Blocks) -> Plan | None:
    return None
