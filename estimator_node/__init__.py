"""Estimators, the wire protocol and the MQTT node. The names here are the public interface."""

from estimator_node.balancer.controllers import Controller
from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup, Estimator, Health

__all__ = ["ArmEstimates", "ArmSamples", "ArmSetup", "Controller", "Estimator", "Health"]
