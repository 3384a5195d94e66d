"""What the user is told when a twin cannot be made."""

import gymnasium as gym


def refusal(layer: gym.Env, cause: str) -> ValueError:
    name = type(layer).__name__
    if isinstance(layer, gym.Wrapper):
        return ValueError(f"cannot plan through the wrapper {name}: {cause}; give the agent the env inside")
    return ValueError(
        f"cannot plan on {name}: {cause}. Say how to save and restore all of its state:\n\n"
        "    olta_gym.register_snapshot(\n"
        f"        {name},\n"
        "        save=lambda env: (env.position, list(env.items)),\n"
        "        restore=lambda env, saved: vars(env).update(position=saved[0], items=list(saved[1])),\n"
        "    )\n\n"
        "restore must also make anew what cannot be copied, such as a running generator. "
        "Or give the agent an olta_gym.Model in place of the env."
    )


def shared_refusal(env: gym.Env, cause: str) -> ValueError:
    """Where no snapshot would help."""
    return ValueError(
        f"cannot plan on {type(env).__name__}: {cause}, so a simulated step would move the real env. Let each env "
        "open its own in __init__ and register a snapshot, or give the agent an olta_gym.Model in place of the env"
    )
