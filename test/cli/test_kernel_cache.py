import ast
from pathlib import Path

import rlvio_ros


def compiled_functions():
    """Each function of the odometry that Numba compiles: its name, how, and what it calls."""
    for path in Path(rlvio_ros.__file__).parent.rglob("*.py"):
        if path.parent.name == "simulation":
            continue
        for node in ast.parse(path.read_text("utf-8")).body:
            for how in map(ast.unparse, getattr(node, "decorator_list", ())):
                if how in ("kernel", "inlined"):
                    calls = (call.func for call in ast.walk(node) if isinstance(call, ast.Call))
                    yield node.name, how, {ast.unparse(name).rpartition(".")[2] for name in calls}


def test_kernels_call_only_inlined_functions_so_the_first_run_equals_the_cached_ones():
    # A cached caller brings its own copy of a callee, optimised once more, whereas a freshly
    # compiled one shares the callee's. With fast math the two round differently.
    found = list(compiled_functions())
    kernels = {name for name, how, _ in found if how == "kernel"}
    assert len(kernels) > 10
    assert [(caller, calls & kernels) for caller, _, calls in found if calls & kernels] == []
