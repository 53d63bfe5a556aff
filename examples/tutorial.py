"""Try a network and a loss of your own on a built-in process."""

import lightning
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import WandbLogger
from my_parts import Bracketing, Gated

import dcv

# Train with a stock Trainer, and watch the closed loop in wandb.
case = dcv.cases.cstr()
data = dcv.OptimalDataModule(case, seed=0, data={"scenarios": 96, "validation": 32}, examples=800)
model = dcv.DCV(network=Gated, loss=Bracketing(step=0.3))
logger = WandbLogger(project="dcv", offline=True)
callbacks = [EarlyStopping("loss/validation", patience=10), dcv.callbacks.ClosedLoopLoss(20)]
trainer = lightning.Trainer(max_epochs=40, logger=logger, callbacks=callbacks)
trainer.fit(model, datamodule=data)
trainer.save_checkpoint("model.ckpt")

# Evaluate on scenarios that training has not seen.
controller = model.to_controller()
evaluation = dcv.evaluate(controller, case, scenarios=32)
print(f"Above the optimum: {evaluation.metrics['excess_percent']:.2g} %")
dcv.log_to_wandb(logger, controller, evaluation)
logger.experiment.finish()

# Reload. Stepping needs neither class, and training needs both.
print("u =", dcv.load("model.ckpt").step([0.26, 0.65]))
module = dcv.load("model.ckpt", network=Gated, loss=Bracketing(step=0.1)).module

# Fine-tune with the narrower bracket, and export to C.
lightning.Trainer(max_epochs=20, logger=False, enable_checkpointing=False).fit(module, data)
tuned = module.to_controller()
print(f"Fine-tuned: {dcv.evaluate(tuned, case, scenarios=32).metrics['excess_percent']:.2g} %")
tuned.export("controller.c")
