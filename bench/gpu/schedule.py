"""What the command runs, and in which order. It imports no JAX, which would take the GPU from the checks."""

from typing import Any, NamedTuple

METHODS = ("rde", "rdex", "auto")
RUNS = 256
COMPILING = ", compiling"

# With these, XLA may put a loop inside a CUDA graph, so that a whole search is one launch.
_LOOPS_IN_GRAPHS = (
    "--xla_gpu_enable_command_buffer=FUSION,CONDITIONAL,WHILE,CUBLAS,CUBLASLT,CUSTOM_CALL,DYNAMIC_SLICE_FUSION "
    "--xla_gpu_graph_min_graph_size=1"
)
_FEATURES = "constraints refine wide_ode_fit cma_es few_evaluations front jit_of_vmap callbacks checkpoint on_host"


class Size(NamedTuple):
    dim: int
    budget: int
    many: int
    """The runs of the jobs that are set beside the CPU's cores."""
    most: int


SIZES = {"full": Size(dim=30, budget=300_000, many=1024, most=4096), "small": Size(2, 3000, 320, 512)}


class Check(NamedTuple):
    name: str
    function: str
    """As `module.function` in this package. It gets the size, and then the settings."""
    settings: dict[str, Any] = {}
    seconds: float = 120
    """Its time limit."""
    environment: dict[str, str] = {}
    cache: str = ""
    """Checks that name the same one share their compiled programs. Any other starts with none."""


MACHINE = Check("machine", "numbers.machine", seconds=60)


def untimed() -> list[Check]:
    """Most of their time goes to compiling, so they may run side by side."""
    features = [Check(name.replace("_", " "), f"features.{name}") for name in _FEATURES.split()]
    return [
        *features,
        Check("256 runs solve F9", "jobs.solving"),
        Check("the disk cache", "features.disk_cache"),
        Check("a job that is too large", "features.too_large"),
        Check("the CEC functions", "numbers.cec_functions"),
        Check("random numbers", "numbers.random_numbers"),
    ]


def timed(size: Size) -> list[Check]:
    """Each runs alone. The least needed come last, in case the time runs out."""

    def job(method: str, way: str, runs: int = RUNS, environment: dict[str, str] | None = None, **more: Any) -> Check:
        name, settings = f"{method}, {runs} runs, {way}", {"method": method, "runs": runs} | more
        return Check(name, "jobs.job", settings, environment=environment or {}, cache=name)

    on_cores = {"JAX_PLATFORMS": "cpu", "JAXDE_PLAN": "cpu"}
    return [
        *(job(method, way, is_fused=way == "one loop") for method in METHODS for way in ("stepped", "one loop")),
        *(job(method, "default", size.many) for method in ("rde", "rdex")),
        *(job(method, "CPU cores", size.many, on_cores) for method in ("rde", "rdex")),
        Check(f"evosax DE, {RUNS} runs, one loop", "jobs.evosax_de", seconds=60),
        *(job(method, "CPU cores", environment=on_cores) for method in METHODS),
        Check("max time", "features.max_time"),
        job("rdex", "default", runs=1),
        job("rde", "default", size.most),
        job("rdex", "float64", environment={"JAX_ENABLE_X64": "1"}),
        *(job(method, "one graph", environment={"XLA_FLAGS": _LOOPS_IN_GRAPHS}, is_fused=True) for method in METHODS),
    ]


def compiling_for(checks: list[Check]) -> list[Check]:
    """Compiling takes longer than running, and few cores. So it is done ahead, beside the untimed checks."""
    jobs = (check for check in checks if check.function == "jobs.job")
    return [job._replace(name=job.name + COMPILING, function="jobs.compiling") for job in jobs]
