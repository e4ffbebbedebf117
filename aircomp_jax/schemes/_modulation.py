"""The choice of BPSK or QPSK, for the schemes that send binary codewords."""

from aircomp_jax._core.pytree import marked, option, pytree


@pytree
class Modulated:
    """With QPSK a block is two codewords, one on I and one on Q, each at half the power."""

    modulation: str = marked(
        option(
            "The modulation: bpsk or qpsk. With qpsk a block has two codewords, one on I and one on Q. The "
            "decoder treats each codeword as a separate device.",
            default="bpsk",
        ),
        choices=("bpsk", "qpsk"),
        added=True,
    )

    @property
    def _rails(self) -> int:
        """Codewords in a block."""
        return 2 if self.modulation == "qpsk" else 1
