"""Sums of tensors on a GPU, between two ranks. gloo stands in for NCCL, with NCCL's short wait and its blindness to a dead rank."""

import os
import subprocess
import sys

import pytest
from ranks import loopback

RANK = """
import os, sys, time
from datetime import timedelta
import torch, torch.distributed as dist
from dltmle.errors import LostRankError
from dltmle.runtime import team

class OnGpu(torch.Tensor):
    is_cuda = True

def all_reduce(*arguments):
    if sys.argv[1] == "dies":
        time.sleep(600)
    if sys.argv[1] == "fails":
        raise dist.DistBackendError("NCCL communicator was aborted")
    real_all_reduce(*arguments)

real_new_group, real_all_reduce, team._LONGEST_SUM = dist.new_group, dist.all_reduce, timedelta(seconds=3)
dist.new_group, dist.all_reduce = lambda ranks, timeout, _: real_new_group(ranks, timeout, "gloo"), all_reduce
torch.cuda.set_device = lambda device: None
own, tensor = team.Team.join().on("cuda:0"), torch.ones(1).as_subclass(OnGpu)
if own.rank and sys.argv[1] != "fails":
    os._exit(0) if sys.argv[1] == "dies" else time.sleep(5)
try:
    own.sum_tensor(tensor)
    print("the sum is", tensor.item())
except LostRankError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("other", "words"), [("dies", "Rank 0 lost touch"), ("fails", "Rank 0 lost touch"), ("is slow", "the sum is 2")]
)
@pytest.mark.slow_cases("fails")
def test_a_lost_rank_gives_the_usual_error_and_a_slow_one_is_waited_for(other, words):
    place = os.environ | loopback()
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", RANK, other], env=place | {"RANK": rank}, stdout=subprocess.PIPE, text=True
        )
        for rank in "01"
    ]
    try:
        assert words in ranks[0].communicate(timeout=100)[0]
    finally:
        for rank in ranks:
            rank.kill()
