"""Fit, evaluate and use a controller for the reactor, with default settings."""

from my_reactor import reactor

import dcv

case = reactor()
controller = dcv.fit(case, "dcv")
controller.save("reactor/model.ckpt")

evaluation = dcv.evaluate(controller, case)
evaluation.save("reactor")
print(f"Mean loss {evaluation.metrics['loss_mean']:.4f}; see reactor/report.html")

controller = dcv.load("reactor/model.ckpt")
controller.reset()
print(dict(zip(controller.inputs, controller.step([0.5, 330.0]).tolist(), strict=True)))
