"""Train one of the `imitation` package's learners, in that package's own environment.

The argument is a JSON job, which launch.py writes. Each evaluation prints a line of JSON.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from imitation.algorithms.adversarial.airl import AIRL
from imitation.algorithms.adversarial.gail import GAIL
from imitation.algorithms.bc import BC
from imitation.data.types import Transitions
from imitation.policies.base import FeedForward32Policy, NormalizeFeaturesExtractor
from imitation.rewards.reward_nets import BasicRewardNet, BasicShapedRewardNet, NormalizedRewardNet
from imitation.util.logger import configure
from imitation.util.networks import RunningNorm
from imitation.util.util import make_vec_env
from stable_baselines3 import PPO, SAC

Job = dict[str, Any]
Progress = Iterator[tuple[int, Any]]  # the steps so far, and the policy

# Those of its train_adversarial script.
DEFAULTS = {
    "algorithm_kwargs": {
        "demo_batch_size": 1024,
        "n_disc_updates_per_round": 4,
        "gen_replay_buffer_capacity": 2048,
    },
    "rl": {
        "batch_size": 2048,
        "rl_kwargs": {"learning_rate": 3e-4, "batch_size": 64, "n_epochs": 10, "ent_coef": 0.0},
    },
}
PARALLEL_ENVS = 8
# An off-policy generator learns far more from few steps than its default PPO does.
SAC_ROUND = 100


def adversarial(job: Job, demos: Transitions, logger: Any) -> Progress:
    settings: Any = DEFAULTS
    if job["tuned"]:
        file = resources.files("imitation") / "scripts" / "config" / "tuned_hps" / job["tuned"]
        settings = json.loads(file.read_text())
    on_policy = job["generator"] == "ppo"
    venv = make_vec_env(
        job["env_id"], rng=np.random.default_rng(job["seed"]), n_envs=PARALLEL_ENVS if on_policy else 1
    )
    arguments = dict(settings["algorithm_kwargs"])
    arguments["demo_batch_size"] = min(arguments["demo_batch_size"], len(demos))
    if on_policy:
        features = {"features_extractor_class": NormalizeFeaturesExtractor}
        steps = settings["rl"]["batch_size"] // PARALLEL_ENVS
        more = {"n_steps": steps, "policy_kwargs": features, **settings["rl"]["rl_kwargs"]}
        generator: Any = PPO(FeedForward32Policy, venv, seed=job["seed"], **more)
    else:
        more = {"learning_rate": 1e-3, "batch_size": 128, "policy_kwargs": {"net_arch": [128, 128]}}
        generator = SAC("MlpPolicy", venv, seed=job["seed"], **more)
        arguments["gen_train_timesteps"], arguments["gen_replay_buffer_capacity"] = SAC_ROUND, job["steps"]
    rule, network = {"gail": (GAIL, BasicRewardNet), "airl": (AIRL, BasicShapedRewardNet)}[job["algo"]]
    reward = network(venv.observation_space, venv.action_space, normalize_input_layer=RunningNorm)
    trainer = rule(
        demonstrations=demos,
        venv=venv,
        gen_algo=generator,
        reward_net=NormalizedRewardNet(reward, RunningNorm),
        custom_logger=logger,
        **arguments,
    )
    while generator.num_timesteps < job["steps"]:
        trainer.train(trainer.gen_train_timesteps)
        yield generator.num_timesteps, generator.policy


def cloning(job: Job, demos: Transitions, logger: Any) -> Progress:
    env = gym.make(job["env_id"])
    trainer = BC(
        observation_space=env.observation_space,
        action_space=env.action_space,
        demonstrations=demos,
        rng=np.random.default_rng(job["seed"]),
        custom_logger=logger,
    )
    trainer.train(n_batches=job["steps"], progress_bar=False)
    yield job["steps"], trainer.policy


def mean_return(job: Job, policy: Any) -> float:
    env, total = gym.make(job["env_id"]), 0.0
    for seed in job["evaluation_seeds"]:
        observation, over = env.reset(seed=seed)[0], False
        while not over:
            observation, reward, ended, cut, _ = env.step(policy.predict(observation, deterministic=True)[0])
            total, over = total + float(reward), ended or cut
    return total / len(job["evaluation_seeds"])


def main() -> None:
    job = json.loads(sys.argv[1])
    torch.set_num_threads(1)
    torch.manual_seed(job["seed"])
    columns = dict(np.load(job["demonstrations"]))
    demos = Transitions(**columns, infos=np.array([{}] * len(columns["obs"])))
    learn: Callable[..., Progress] = cloning if job["algo"] == "bc" else adversarial
    with tempfile.TemporaryDirectory() as folder:
        spent, scored, start = 0.0, 0.0, time.perf_counter()
        for steps, policy in learn(job, demos, configure(folder, [])):
            spent += time.perf_counter() - start
            last = steps >= job["steps"] or spent >= job["seconds"]
            if last or spent - scored >= job["seconds"] / 10:
                scored = spent
                print(json.dumps({"steps": steps, "seconds": spent, "return": mean_return(job, policy)}))
            if last:
                break
            start = time.perf_counter()


if __name__ == "__main__":
    main()
