"""How large a proof may become. The solver branches no further, and the store reserves this much."""

# A node takes this many 4-byte words, and one more for each demand pair of its object.
WORDS_PER_NODE = 4
# The trees, without their roots, may have this many words for each pair and each object. As JSON, a pair
# takes some ten bytes, so the proof stays within about five times that.
BRANCH_WORDS_PER_ITEM = 10
# A small instance may need deep trees, so it gets this many words more. Shards divide them.
BASE_BRANCH_WORDS = 2**20
# Beside those, a pair has a root's fee and a source, and an object has a root and a target.
_OTHER_WORDS_PER_ITEM = 8


def max_branch_words(pairs: int, objects: int, shards: int = 1) -> int:
    """Return the words that the trees of one shard may take, without their roots."""
    return BRANCH_WORDS_PER_ITEM * (pairs + objects) + BASE_BRANCH_WORDS // shards


def max_proof_bytes(problem_bytes: int) -> int:
    """Return the most that a proof takes, if the problem's arrays have this size.

    In them, a pair takes 12 bytes, and an object or a cache more.
    """
    return 4 * ((BRANCH_WORDS_PER_ITEM + _OTHER_WORDS_PER_ITEM) * (problem_bytes // 12) + BASE_BRANCH_WORDS)
