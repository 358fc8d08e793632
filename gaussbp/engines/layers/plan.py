"""The plan for plates that come in layers."""

from gaussbp.engines.interface import Plan
from gaussbp.graph.flat import FlatGraph
from gaussbp.planning.blocks import Blocks


def layered_plan(graph: FlatGraph, blocks: Blocks) -> Plan | None:
    return None
