"""The binary module. csrc/kernels/job.h documents the structs' members."""

RECORD_SCALARS: int
RECORD_ROWS: int
MOMENT_ROWS: int
AXES_AT_ONCE: int
CPU_PANEL: int
CUDA_PANEL: int

class Field:
    def __init__(self, address: int, row_stride: int, column_stride: int, /) -> None: ...

class Reference:
    components: int
    dense: int
    rank: int
    def __init__(self, **members: int) -> None: ...

class Job:
    dim: int
    particles: int
    first_particle: int
    chains: int
    slots: int
    first_round: int
    end_round: int
    levels: int
    moves: int
    leapfrogs: int
    seed: int
    stream: int
    beta_from: float
    beta_to: float
    eased: int
    short_steps: float
    acceptance: float
    own_metric: int
    forgetting: float
    thin: int
    jitter: float
    steepest: int
    bare: int
    gradient_free: int
    centre: Field
    spread: Field
    step: Field
    start: Field
    tilt: Field
    label: Field
    reference: Reference
    data: int
    indices: int
    records: int
    workspace: int
    points: Field
    values: Field
    gradients: Field
    tick: int
    end_tick: int
    def __init__(self, **members: float | Field | Reference) -> None: ...

class Reduction:
    particles: int
    slots: int
    def __init__(self, **members: int) -> None: ...

class Resampling:
    def __init__(self, **members: float) -> None: ...

class CompiledTarget:
    @property
    def width(self) -> int: ...
    @property
    def memory_bytes(self) -> int: ...
    def with_forces(self, forces: CompiledTarget, data: int, indices: int) -> CompiledTarget: ...

class Chains:
    @property
    def width(self) -> int: ...
    def ais(self, target: CompiledTarget, job: Job, threads: int, seconds: float, /) -> bool: ...
    def evaluate(
        self, target: CompiledTarget, job: Job, threads: int, seconds: float, /
    ) -> bool: ...

class Prebuilt:
    @property
    def name(self) -> str: ...
    def chains(self, float64: bool, /) -> Chains: ...
    def advance(self, job: Job, float64: bool, threads: int, /) -> None: ...
    def resample(self, job: Resampling, threads: int, /) -> float: ...

class Library:
    def __init__(self, path: str, /) -> None: ...
    def target(self) -> CompiledTarget: ...
    def chains(self) -> Chains: ...

class Gpu:
    def __init__(self, driver_library: str, ordinal: int, /) -> None: ...
    def architecture(self) -> int: ...
    def idle(self, stream: int, /) -> bool: ...

class GpuModule:
    def __init__(self, gpu: Gpu, image: bytes, /) -> None: ...
    def launch(
        self,
        kernel: str,
        blocks: int,
        threads: int,
        stream: int,
        job: Job | Reduction | Resampling,
        /,
    ) -> None: ...

def chain_size(dim: int) -> int: ...
def supported_kernels() -> list[Prebuilt]: ...
def reduce(job: Reduction, float64: bool, threads: int, /) -> None: ...
def flush_subnormals(flush: bool, /) -> bool: ...
