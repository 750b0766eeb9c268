"""The LDPC decoder as a Sionna block."""

from typing import Any

from chanest import backend, checks
from chanest.arrays import Array
from chanest.backend import Tensor
from chanest.errors import InputError
from chanest.link.coding.decoding import MAX_LLR, log_ratios
from chanest.link.coding.ldpc import ITERATIONS, LdpcCode


class LDPC5GDecoder(backend.phy().Block):  # type: ignore[misc]
    """A fast sum-product decoder, in place of Sionna's `LDPC5GDecoder`.

    It runs eagerly, in `tf.function` and under `torch.compile`, but not in XLA, and passes no gradient.
    It takes the arguments of Sionna's decoder, and refuses the values that ask for another algorithm.

    Args:
        encoder: A Sionna `LDPC5GEncoder`.
        cn_update: "boxplus-phi" or "boxplus", which are both the exact rule.
        vn_update: "sum".
        cn_schedule: "flooding", or "layered", which needs about half the iterations.
        hard_out: Return bits. Otherwise return posterior LLRs.
        return_infobits: Return the k information bits. Otherwise return the n coded bits.
        num_iter: The most iterations. A call may override it.
        llr_max: 20, at which LLRs are clipped.
        v2c_callbacks: None.
        c2v_callbacks: None.
        prune_pcm: Has no effect. Checks whose parity bits are not sent are always left out.
        return_state: False.
        early_stop: Stop each codeword when its checks hold. By default it does so with `hard_out`, since
            LLRs go on growing after that.
        harq_mode: False.
        precision: Of the output, "single" or "double"; by default Sionna's setting.
        device: Of the output, on Sionna 2; by default Sionna's setting. It computes on the CPU either way.

    Inputs:
        llr_ch: log(P(1) / P(0)) of the coded bits, [..., n].

    Outputs:
        decoded: Bits or LLRs, [..., k] or [..., n].

    >>> import sionna.phy as phy
    >>> from chanest.link.coding import LDPC5GDecoder
    >>> encoder, bits = phy.fec.ldpc.LDPC5GEncoder(k=100, n=200), phy.mapping.BinarySource()([4, 100])
    >>> decoded = LDPC5GDecoder(encoder)(8 * encoder(bits) - 4)
    >>> float(phy.utils.compute_ber(bits, decoded))
    0.0
    """

    def __init__(
        self,
        encoder: Any,
        cn_update: str = "boxplus-phi",
        vn_update: str = "sum",
        cn_schedule: str = "flooding",
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = ITERATIONS,
        llr_max: float = MAX_LLR,
        v2c_callbacks: None = None,
        c2v_callbacks: None = None,
        prune_pcm: bool = True,
        return_state: bool = False,
        *,
        early_stop: bool | None = None,
        harq_mode: bool = False,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        if not isinstance(encoder, backend.phy().fec.ldpc.LDPC5GEncoder):
            raise InputError(f"encoder must be a Sionna LDPC5GEncoder, got {type(encoder).__name__}.")
        _require("cn_update", cn_update, "boxplus-phi", "boxplus")
        _require("vn_update", vn_update, "sum")
        _require("cn_schedule", cn_schedule, "flooding", "layered")
        _require("llr_max", llr_max, MAX_LLR)
        _require("v2c_callbacks", v2c_callbacks or None, None)
        _require("c2v_callbacks", c2v_callbacks or None, None)
        _require("return_state", return_state, False)
        _require("harq_mode", harq_mode, False)
        super().__init__(precision=precision, device=device)
        self.encoder, self.num_iter = encoder, checks.integer("num_iter", num_iter, low=0)
        self._code = LdpcCode(encoder, layered=cn_schedule == "layered")
        self._hard_out = checks.flag("hard_out", hard_out)
        self._coded = not checks.flag("return_infobits", return_infobits)
        self._early_stop = hard_out if early_stop is None else checks.flag("early_stop", early_stop)

    def call(self, llr_ch: Tensor, /, *, num_iter: int | Tensor | None = None) -> Tensor:
        length = self._code.n if self._coded else self._code.k
        shape = [*llr_ch.shape[:-1], length] if llr_ch.shape else None
        inputs = (llr_ch, self.num_iter if num_iter is None else num_iter)
        return backend.call_numpy(self, self._decode, inputs, [shape], kinds="f")[0]

    def _decode(self, llr: Array, num_iter: Array) -> tuple[Array]:
        iterations = checks.integer("num_iter", num_iter.item(), low=0)
        ratios, _ = self._code.posterior_ratios(
            llr, coded=self._coded, iterations=iterations, early_stop=self._early_stop
        )
        ratios = ratios[..., self._code.k :] if self._coded else ratios
        return (ratios <= 1 if self._hard_out else log_ratios(ratios),)


def _require(name: str, value: Any, *offered: Any) -> None:
    if not any(isinstance(value, str | int | float | None) and value == one for one in offered):
        raise InputError(
            f"{name} must be {' or '.join(map(repr, offered))} in chanest's LDPC5GDecoder, got {value!r}; "
            "use Sionna's decoder for that."
        )
