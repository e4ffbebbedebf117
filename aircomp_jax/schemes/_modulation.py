"""The choice of BPSK or QPSK, for the schemes that send binary codewords."""

from aircomp_jax._core.pytree import marked, option, pytree


@pytree
class Modulated:
    """With QPSK a block is two codewords, one on I and one on Q, each at half the power."""

    modulation: str = marked(
        option(
            "bpsk, or qpsk: two codewords a block, on I and on Q. To a decoder each is a device of its own.",
            default="bpsk",
        ),
        choices=("bpsk", "qpsk"),
        added=True,
    )

    @property
    def _rails(self) -> int:
        """Codewords in a block."""
        return 2 if self.modulation == "qpsk" else 1
