"""What to say when a fast path cannot be taken."""

import torch

COULD_NOT_COMPILE = "diffaec could not compile"  # begins each such warning


def is_out_of_memory(error: BaseException | None) -> bool:
    """The compiler wraps what it meets in errors of its own."""
    if error is None:
        return False
    said = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return (
        said
        or isinstance(error, torch.OutOfMemoryError | MemoryError)
        or is_out_of_memory(error.__cause__ or error.__context__)
    )


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def cause_of(error: Exception) -> str:
    """The first line of why compiling failed. A lack of memory is raised again, since eager code needs more."""
    if is_out_of_memory(error):
        raise error
    return first_line(error)
