"""The suite's reinforcement learning: PPO from Stable-Baselines3, which is the extra `rl`.

Schulman et al. (2017). One set of settings serves every case.
"""

from collections import deque
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

import dcv
from experiments.study import Array

SAMPLES = 1_000_000  # of the plant, which takes about as long as a DCV's fit
COPIES = 128  # of the plant, which run together
WINDOW = 4  # samples of readings and inputs that the policy sees, where sensors are noisy or few
PRICE = 3.0  # of a sample over a limit, in standard deviations of the recent rewards
SETTINGS: dict[str, Any] = {"n_steps": 32, "batch_size": 512, "gamma": 0.95, "gae_lambda": 0.9}
SETTINGS |= {"n_epochs": 6, "policy_kwargs": {"log_std_init": -1}}


class Window:
    """The last readings and actions of each run, side by side."""

    def __init__(self, length: int, seen: Array, actions: int) -> None:
        first = np.hstack([seen, np.zeros((len(seen), actions))])
        self._rows = deque([first.copy() for _ in range(length)], length)
        self._width = seen.shape[1] if length == 1 else None  # a full state needs no last action

    def add(self, seen: Array, actions: Array) -> Array:
        self._rows.append(np.hstack([seen, actions]))
        return self.features()

    def restart(self, runs: Any, seen: Array) -> None:
        for row in self._rows:
            row[runs], row[runs, : seen.shape[1]] = 0, seen[runs]

    def features(self) -> Array:
        return np.hstack(self._rows)[:, : self._width]


class Plants(DummyVecEnv):
    """`dcv.VectorEnvironment` for Stable-Baselines3, with actions from -1 to 1."""

    def __init__(self, case: dcv.DynamicCase, seed: int) -> None:
        self._plants, self._seed = dcv.VectorEnvironment(case, COPIES, same_step=True), seed
        space = self._plants.single_action_space
        assert isinstance(space, Box)
        self.middle, self.reach = (space.high + space.low) / 2, (space.high - space.low) / 2
        hidden = len(case.measurements) < len(case.states) + len(case.disturbances)
        self.length = WINDOW if hidden or any(y.noise for y in case.measurements) else 1
        seen = Box(-np.inf, np.inf, self.reset().shape[1:], np.float64)
        self.envs = [dcv.Environment(case)] * COPIES
        self._moments = deque[Any](maxlen=3 * case.steps)  # of the recent rewards
        VecEnv.__init__(self, COPIES, seen, Box(-1, 1, space.shape))

    def reset(self) -> Any:
        self._window = Window(self.length, self._plants.reset(seed=self._seed)[0], len(self.middle))
        return self._window.features()

    def step_wait(self) -> Any:
        seen, rewards, stopped, cut, info = self._plants.step(
            self.middle + self.reach * self.actions
        )
        last, ended = self._window.add(info["final_obs"], self.actions), stopped | cut
        self._window.restart(ended, seen)
        over = np.any([sizes > 0 for sizes in info["violations"].values()], axis=0)
        infos: list[dict[str, Any]] = [{} for _ in seen]
        for i in np.flatnonzero(ended):
            infos[i] = {"terminal_observation": last[i], "TimeLimit.truncated": cut[i]}
        self._moments.append((rewards.mean(), np.mean(rewards**2)))
        mean, square = np.mean(self._moments, axis=0)
        rewards = np.clip((rewards - mean) / np.sqrt(square - mean**2 + 1e-30), -10, 10)
        return self._window.features(), (rewards - PRICE * over) / 10, ended, infos


class Policy:
    """The mean action of a trained model, in NumPy, which is ten times as quick as `predict`."""

    def __init__(self, model: PPO, scaled: VecNormalize, plants: Plants) -> None:
        actor: Any = model.policy
        layers = [*actor.mlp_extractor.policy_net[::2], actor.action_net]
        self._layers = [[w.detach().double().numpy() for w in m.parameters()] for m in layers]
        statistics: Any = scaled.obs_rms
        self._mean, self._std = statistics.mean, np.sqrt(statistics.var + scaled.epsilon)
        self._length, self._middle, self._reach = plants.length, plants.middle, plants.reach
        self.reset()

    def reset(self) -> None:
        self._window: Window | None = None
        self._action = np.zeros((1, len(self._middle)))

    def step(self, y: Array) -> Array:
        self._window = self._window or Window(self._length, y[None], len(self._middle))
        x = np.clip((self._window.add(y[None], self._action) - self._mean) / self._std, -10, 10)
        for weight, bias in self._layers[:-1]:
            x = np.tanh(x @ weight.T + bias)
        self._action = np.clip(x @ self._layers[-1][0].T + self._layers[-1][1], -1, 1)
        return self._middle + self._reach * self._action[0]


def ppo(case: dcv.DynamicCase, seed: int) -> Policy:
    scaled = VecNormalize(plants := Plants(case, seed), norm_reward=False)
    model = PPO("MlpPolicy", scaled, lambda left: 2e-3 * left, seed=seed, device="cpu", **SETTINGS)
    return Policy(model.learn(SAMPLES), scaled, plants)
