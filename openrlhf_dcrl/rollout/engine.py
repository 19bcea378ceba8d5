"""One vLLM engine, as a Ray actor."""

import os
import sysconfig
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ray
import vllm
from openrlhf.trainer.ray.utils import ray_noset_visible_devices
from openrlhf.trainer.ray.vllm_engine import RolloutActor
from packaging import version as package_version

from openrlhf_dcrl.cluster.environment import use_node_address
from openrlhf_dcrl.config.settings import Settings, known
from openrlhf_dcrl.devices import TORCH_DTYPES, profile_of
from openrlhf_dcrl.errors import RunError
from openrlhf_dcrl.rollout.samples import Listener, Request, Sample, Sampling

NO_WEIGHTS = "none"
LISTENER_SECONDS = 0.25


def _prepare_for_cuda() -> None:
    # Ray can be told to leave this unset, and OpenRLHF then names only one GPU. A colocated engine was given its own.
    if ray_noset_visible_devices() and (gpus := ray.get_gpu_ids()):
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(map(str, gpus))
    # Kernels built on first use call `ninja` by name, and the environment may never have been activated.
    os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), sysconfig.get_path("scripts")])


class Engine(RolloutActor):
    """OpenRLHF's engine actor, with the scheduler in this process and a whole batch a call.

    How requests are batched then does not depend on timing, so a resumed run draws what an unbroken one would.
    """

    def __init__(
        self, settings: Settings, model_dir: Path, tensor_parallel: int, real_weights_version: str | None
    ) -> None:
        use_node_address()
        executor = "uni" if tensor_parallel == 1 else "mp"
        if settings.device == "cuda":
            _prepare_for_cuda()
        self._configure_vllm_env(package_version, vllm, full_determinism=True)
        profile = profile_of(settings)
        options = dict(profile.engine_options)
        if profile.weight_transfer == "gloo":
            options["worker_extension_cls"] = "openrlhf_dcrl.rollout.gloo_transfer.Registration"
        corrected = settings.algo.advantage.is_correction_level != "off"
        self.llm = vllm.LLM(
            model=str(model_dir),
            dtype=TORCH_DTYPES[known(settings.dtype)],
            # Dummy weights make the first step prove the whole sync.
            load_format="auto" if real_weights_version else "dummy",
            weight_transfer_config={"backend": profile.weight_transfer},
            tensor_parallel_size=tensor_parallel,
            distributed_executor_backend=executor,
            max_model_len=settings.data.max_len,
            enable_prefix_caching=settings.vllm.enable_prefix_caching,
            logprobs_mode="processed_logprobs" if corrected else "raw_logprobs",
            # The model's own sampling defaults, such as top-k, must not leak in.
            generation_config="vllm",
            seed=settings.train.seed,
            **options,
        )
        self.llm.update_weight_version(real_weights_version or NO_WEIGHTS)

    def join_sync_group(self, init_info: dict[str, Any]) -> None:
        self.llm.init_weight_transfer_engine({"init_info": init_info})

    def start_sync(self) -> None:
        self.llm.update_weight_version(NO_WEIGHTS)
        self.llm.start_weight_update()

    def receive_weights(self, update_info: dict[str, Any]) -> None:
        self.llm.update_weights({"update_info": update_info})

    def finish_sync(self, version: str) -> None:
        self.llm.finish_weight_update(version)
        if not self.llm.reset_prefix_cache():
            raise RunError("vLLM kept its prefix cache through a weight update.")

    def whole_sync(self, update_info: dict[str, Any], version: str) -> None:
        self.start_sync()
        self.receive_weights(update_info)
        self.finish_sync(version)

    def sleep(self, level: int = 2) -> None:
        """Gives up the weights as well as the KV cache."""
        self.llm.update_weight_version(NO_WEIGHTS)
        self.llm.sleep(level=level)

    def wake_up(self, tags: list[str] | None = None) -> None:
        self.llm.wake_up(tags=tags)

    def sample(
        self, requests: Sequence[Request], sampling: Sampling, version: str, listener: Listener | None = None
    ) -> list[list[Sample]]:
        if (held := self.llm.get_weight_version()) != version:
            raise RunError(f"The engine holds weights {held!r}, but {version!r} were asked for.")
        parameters = [
            vllm.SamplingParams(
                n=request.count,
                seed=request.seed,
                temperature=sampling.temperature,
                top_p=sampling.top_p,
                max_tokens=sampling.max_new_tokens,
                stop_token_ids=list(sampling.end_tokens),
                logprobs=0 if request.logprobs else None,
                detokenize=False,
            )
            for request in requests
        ]
        prompts = [{"prompt_token_ids": list(request.prompt.token_ids)} for request in requests]
        # Outputs carry a request's id without its random suffix.
        queued = self.llm.enqueue(prompts, parameters, use_tqdm=False)
        index_of = {name.split("-")[0]: index for index, name in enumerate(queued)}
        scheduler = self.llm.llm_engine
        groups: dict[int, list[Sample]] = {}
        told, told_at = 0, time.monotonic()
        while scheduler.has_unfinished_requests():
            if listener and len(groups) > told and time.monotonic() - told_at > LISTENER_SECONDS:
                listener(list(groups.values())[told:])
                told, told_at = len(groups), time.monotonic()
            for output in scheduler.step():
                if output.finished:
                    index = index_of[output.request_id]
                    groups[index] = [self._as_sample(requests[index], completion) for completion in output.outputs]
        return [groups[index] for index in range(len(requests))]

    def _as_sample(self, request: Request, completion: Any) -> Sample:
        if completion.finish_reason not in ("stop", "length"):
            raise RunError(f"vLLM ended a request with {completion.finish_reason!r}.")
        tokens, truncated = list(completion.token_ids), completion.finish_reason == "length"
        logprobs = None
        if request.logprobs:
            chosen = [step[token].logprob for token, step in zip(tokens, completion.logprobs, strict=True)]
            logprobs = np.array(chosen, dtype=np.float32)
        # Ids beyond the tokenizer's are trained on like any other, and add nothing to the text.
        text = self.llm.get_tokenizer().decode(tokens if truncated else tokens[:-1], skip_special_tokens=True)
        return Sample(request.prompt, np.array(tokens, dtype=np.int32), text, truncated, logprobs)
