"""Modulation and channel coding, for all links, and a fast LDPC decoder for Sionna scripts."""

from typing import TYPE_CHECKING, Any

from chanest.plugins import submodule

if TYPE_CHECKING:
    from chanest.link.coding.block import LDPC5GDecoder

__all__ = ["LDPC5GDecoder"]


def __getattr__(name: str) -> Any:
    # Defining the block imports Sionna, which loading a study does without.
    if name == "LDPC5GDecoder":
        from chanest.link.coding.block import LDPC5GDecoder

        return LDPC5GDecoder
    return submodule(__name__, name)
