"""`fab deploy`, `status`, `logs`, `start`, `stop`, `rollback` and `doctor` for the lab in inventory.yaml."""

from testbed.deploy.tasks import namespace

__all__ = ["namespace"]
