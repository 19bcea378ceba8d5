"""The package's modules import each other in no circle."""

from graphlib import TopologicalSorter

import grimp


def test_no_circle_even_inside_functions_or_under_type_checking():
    graph = grimp.build_graph("openrlhf_dcrl", exclude_type_checking_imports=False, cache_dir=None)
    assert len(graph.modules) > 300
    # It raises a CycleError that names the modules.
    TopologicalSorter({name: graph.find_modules_directly_imported_by(name) for name in graph.modules}).prepare()
