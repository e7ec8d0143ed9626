"""Two users' API keys, and the header that sends one."""

ANA, BEN = "ana-0123456789abcdef", "ben-0123456789abcdef"


def bearer(key):
    return {"Authorization": f"Bearer {key}"}
