"""One of the two processes of the DDP test: its arguments are its rank and a shared folder."""

import os
import sys
from pathlib import Path

import lightning
import torch

sys.path.append(str(Path(__file__).parents[2]))

import dcv
from tests.processes import FEW, linear_quadratic

rank, folder = int(sys.argv[1]), Path(sys.argv[2])
os.environ |= {"LOCAL_RANK": str(rank), "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo"}
torch.distributed.init_process_group("gloo", f"file://{folder}/meeting", world_size=2, rank=rank)
for optimizer, model, epochs in (
    ("lm", dcv.ExplicitPolicy(), 3),
    ("adam", dcv.DCV(optimizer="adam"), 30),
):
    size = 32 if optimizer == "adam" else None
    data = dcv.OptimalDataModule(linear_quadratic(), data=FEW, batch_size=size)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=epochs, **quiet
    )
    trainer.fit(model, datamodule=data)
    trainer.save_checkpoint(folder / f"{optimizer}.ckpt")
    torch.save(model.state_dict(), folder / f"{optimizer}-{rank}.pt")
