"""The registry of estimators, where the receivers package provides one."""

try:
    from chanest.receivers.registry import register_estimator, registered_estimators
except ImportError:
    register_estimator, registered_estimators = None, dict

__all__ = ["register_estimator", "registered_estimators"]
