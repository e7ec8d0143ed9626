"""How large a proof may become. The solver branches no further, and the store reserves this much."""

# A node below the root takes at most this many bytes, and one more for each demand pair of its object.
BYTES_PER_NODE = 20
# Those nodes may have this many bytes for each pair and each object. As JSON, a pair takes some twelve bytes,
# so the proof stays within about six times that.
BRANCH_BYTES_PER_ITEM = 64
# A small instance may need deep trees, so it gets this many bytes more. Shards divide them.
BASE_BRANCH_BYTES = 2**22
# Beside those, a pair has a root's fee and a source, and an object has a root and a target.
_OTHER_BYTES_PER_ITEM = 36


def max_branch_bytes(pairs: int, objects: int, shards: int = 1) -> int:
    """Return the bytes that the trees of one shard may take, without their roots."""
    return BRANCH_BYTES_PER_ITEM * (pairs + objects) + BASE_BRANCH_BYTES // shards


def max_proof_bytes(problem_bytes: int) -> int:
    """Return the most that a proof takes, if the problem's arrays have this size.

    In them, a pair takes 12 bytes, and an object or a cache more.
    """
    return (BRANCH_BYTES_PER_ITEM + _OTHER_BYTES_PER_ITEM) * (problem_bytes // 12) + BASE_BRANCH_BYTES
