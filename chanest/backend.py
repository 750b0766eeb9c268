"""All that differs between Sionna 1.2 on TensorFlow and Sionna 2 on PyTorch.

Nothing is imported before it is needed, since either framework takes seconds to load.
"""

import gc
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from chanest import checks
from chanest.arrays import Array, Matrix, Vector, hermitian
from chanest.errors import InputError

Tensor = Any

_NUMPY_TYPES: dict[str, dict[str, type]] = {
    "single": {"f": np.float32, "c": np.complex64},
    "double": {"f": np.float64, "c": np.complex128},
}


class SionnaMissingError(InputError, ImportError):
    """Sionna, or the framework under it, is not installed."""


@cache
def phy() -> Any:
    """The module `sionna.phy`."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if threads := os.environ.get("OMP_NUM_THREADS"):
        os.environ.setdefault("TF_NUM_INTRAOP_THREADS", threads)
        os.environ.setdefault("TF_NUM_INTEROP_THREADS", threads)
    try:
        with _quiet(), _without_collection():
            return import_module("sionna.phy")
    except ModuleNotFoundError as error:
        raise SionnaMissingError(
            f"This needs Sionna, but {error.name} is not installed. "
            'Run: pip install "sionna-no-rt>=1.2.2,<1.3" tensorflow'
        ) from error


def uses_torch() -> bool:
    """Whether the installed Sionna is the PyTorch generation."""
    return not hasattr(phy().config, "tf_rng")


def to_numpy(tensor: Tensor) -> Array:
    """An array from a tensor of either framework, or from anything that NumPy takes."""
    if hasattr(tensor, "detach"):
        return tensor.detach().cpu().resolve_conj().numpy()
    return checks.unmasked("The array", tensor)


def to_tensor(values: Any) -> Tensor:
    """A tensor in Sionna's configured precision. Integers and booleans keep their type."""
    config, array = phy().config, checks.unmasked("The array", values)
    array = np.array(array, _NUMPY_TYPES[config.precision].get(array.dtype.kind), order="C")
    return (
        _framework().as_tensor(array, device=config.device) if uses_torch() else _framework().constant(array)
    )


def seed_sionna(rng: np.random.Generator) -> None:
    """Make Sionna's next random draws a function of `rng`."""
    phy().config.seed = int(rng.integers(2**31))


def compiled(block: Callable[..., Any], *, xla: bool = True, loops: bool = True) -> Callable[..., Any]:
    """A function of tensors as a fast function of arrays.

    TensorFlow traces it once for each shape. PyTorch runs it as it is. With `loops=False`, which
    promises no loop or branch on a tensor's value, tracing takes a quarter of the time.
    """
    if uses_torch():
        function = _framework().no_grad()(block)
    else:
        _framework().get_logger().setLevel("ERROR")
        function = _framework().function(block, jit_compile=xla, autograph=loops)

    def run(*arrays: Any) -> Any:
        # Sionna 1.2's Turbo decoder prints while it is traced.
        with redirect_stdout(io.StringIO()):
            result = function(*map(to_tensor, arrays))
        return tuple(map(to_numpy, result)) if isinstance(result, tuple | list) else to_numpy(result)

    return run


def call_numpy(
    block: Any,
    function: Callable[..., Sequence[Array]],
    inputs: Sequence[Tensor],
    shapes: Sequence[Sequence[int | None] | None],
    kinds: str = "cf",
) -> Any:
    """Run a NumPy function for a Sionna object, in eager or in graph mode, and return a tuple of tensors.

    Args:
        block: Sets the precision and the device.
        function: Returns one array for each of `kinds`.
        inputs: Its arguments.
        shapes: Of its results, for a graph. None is an axis, or a whole shape, that is not known yet.
        kinds: "c" for a complex result, and "f" for a real one.
    """
    framework = _framework()
    types = [_NUMPY_TYPES[block.precision][kind] for kind in kinds]

    def on_arrays(*tensors: Tensor) -> list[Array]:
        results = function(*map(to_numpy, tensors))
        return [np.ascontiguousarray(result, dtype) for result, dtype in zip(results, types, strict=True)]

    def on_torch() -> tuple[Tensor, ...]:
        return tuple(framework.as_tensor(array, device=block.device) for array in on_arrays(*inputs))

    if uses_torch():
        return (framework.compiler.disable(on_torch) if framework.compiler.is_compiling() else on_torch)()
    if framework.executing_eagerly():
        return tuple(map(framework.constant, on_arrays(*inputs)))
    results = framework.numpy_function(on_arrays, list(inputs), list(map(framework.as_dtype, types)))
    return tuple(map(framework.ensure_shape, results, shapes))


def estimator_base() -> Any:
    """Sionna's `BaseChannelEstimator`, such that a subclass need only define `call`."""
    base = phy().ofdm.BaseChannelEstimator
    if uses_torch():
        return base

    class ChannelEstimator(base):  # type: ignore[misc, valid-type]
        def __init__(self, resource_grid: Any, precision: str | None = None, device: Any = None) -> None:
            # TensorFlow places tensors by itself, so `device` has nothing to set.
            super().__init__(resource_grid, interpolation_type=None, precision=precision)

        def estimate_at_pilot_locations(self, y_pilots: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
            return phy().ofdm.LSChannelEstimator.estimate_at_pilot_locations(self, y_pilots, no)

    return ChannelEstimator


def lmmse_estimator(
    resource_grid: Any,
    time_cov: Matrix,
    frequency_cov: Matrix,
    spatial_cov: Matrix | None = None,
    *,
    order: str = "f-t",
) -> Any:
    """Sionna's LMMSE estimator, with its steps across frequency, time and space in this order."""
    # Sionna 1.2 divides by any imaginary part that rounding left on the diagonal, and may lose subcarrier 0.
    covariances = [
        to_tensor(hermitian(c) + 0j) for c in (time_cov, frequency_cov, spatial_cov) if c is not None
    ]
    ofdm = phy().ofdm
    if uses_torch():
        return ofdm.LMMSEChannelEstimator(resource_grid, *covariances, order=order)
    interpolator = ofdm.LMMSEInterpolator(resource_grid.pilot_pattern, *covariances, order=order)
    return ofdm.LSChannelEstimator(resource_grid, interpolator=interpolator)


class CdlTables(NamedTuple):
    """The parameters of a CDL model.

    Attributes:
        delays: In seconds, [clusters].
        powers: Without the line of sight, [clusters]. Their sum is 1.
        angles: The azimuths of arrival and departure, then the zeniths, in radians; [4, clusters, rays].
        line_of_sight: Its angles, [4].
        k_factor: Its power over that of the clusters, or 0.
        cross_polarisation_ratio: Of powers.
    """

    delays: Vector
    powers: Vector
    angles: Array
    line_of_sight: Vector
    k_factor: float
    cross_polarisation_ratio: float


def cdl_tables(model: Any) -> CdlTables:
    """Read Sionna's `CDL`, which has no public attributes for its angles."""

    def read(name: str) -> Vector:
        return to_numpy(getattr(model, name)).ravel().astype(float)

    names, powers = ("aoa", "aod", "zoa", "zod"), read("_powers")
    has_los = model._has_los if uses_torch() else bool(model.los)
    return CdlTables(
        read("_delays" if uses_torch() else "delays"),
        powers,
        np.reshape([read(f"_{name}") for name in names], (4, len(powers), -1)),
        np.ravel([read(f"_los_{name}") for name in names]) if has_los else np.zeros(4),
        read("_k_factor")[0] if has_los else 0.0,
        read("_xpr")[0],
    )


def urban_rays(model: Any) -> tuple[Any, Any, Any]:
    """An urban model's scenario, its large-scale parameters and new rays, for which it has no public way."""
    return model._scenario, model._lsp, model._ray_sampler(model._lsp)


def mended_urban(model: Any) -> Any:
    """An urban model with the standard's path loss, which `compiled` can trace with `loops=False`."""
    if not uses_torch():
        scenario = model._scenario
        # Sionna 1.2 branches on its carrier, and gives the level distance where the true one is asked for.
        scenario._carrier_frequency = to_numpy(scenario._carrier_frequency)[()]
        mended = {"distance_3d": property(lambda self: self._distance_3d)}
        scenario.__class__ = type(type(scenario).__name__, (type(scenario),), mended)
    return model


def urban_path_loss(model: Any) -> Tensor:
    """In dB, with the loss indoors and without shadowing: [batch, base stations, users]."""
    sampler = model._lsp_sampler
    if not uses_torch():
        return sampler.sample_pathloss()
    # Below 6 GHz, Sionna 2 would give both kinds of building the one wall of an older model.
    was_legacy, sampler._use_legacy_o2i_model = sampler._use_legacy_o2i_model, False
    try:
        return sampler.sample_pathloss()
    finally:
        sampler._use_legacy_o2i_model = was_legacy


def misplaces_doppler(model: Any) -> bool:
    """Whether this is a moving uplink of Sionna 1.2, whose Doppler shifts follow the wrong end's angles."""
    models = phy().channel.tr38901
    if uses_torch():
        return False
    if isinstance(model, models.CDL):
        return bool(model._moving_end == "tx" and model._max_speed > 0)
    if isinstance(model, models.SystemLevelChannel):
        return bool(model._scenario.direction == "uplink" and to_numpy(model._scenario.ut_velocities).any())
    return False


def urban_versions() -> dict[str, dict[str, str]]:
    """The versions of TR 38.901 that the UMi and UMa models have, oldest first, with their arguments."""
    return (
        {version: {"spec_version": version} for version in ("16.1", "19.2")} if uses_torch() else {"16.1": {}}
    )


def forget_topology(model: Any) -> None:
    """Make an urban model's next `set_topology` draw everything anew. Sionna 2 keeps the indoor distances."""
    if uses_torch():
        model.reset_topology()


def _framework() -> Any:
    # Sionna has loaded it. An import here would make AutoGraph warn in a user's `tf.function`.
    return sys.modules["torch" if uses_torch() else "tensorflow"]


@contextmanager
def _without_collection() -> Iterator[None]:
    """A framework's import makes many lasting objects, which the collector would scan again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _quiet() -> Iterator[None]:
    """Drop what TensorFlow's C++ side writes to the terminal while it loads."""
    with open(os.devnull, "w") as nowhere:
        saved = None
        with suppress(OSError):
            saved = os.dup(2)
            os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            if saved is not None:
                os.dup2(saved, 2)
                os.close(saved)
