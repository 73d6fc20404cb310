"""A Spark cluster on this machine alone, for the benchmark and the tests."""

import os
import sys
from pathlib import Path


def prepare_cluster(home: Path, folder: Path, executors: int, megabytes: int) -> dict[str, str]:
    """Set the environment that its JVMs inherit, and return the session's settings."""
    os.environ |= {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": sys.executable,
        # Short-lived JVMs would spend most of their time compiling.
        "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
    }
    return {
        "spark.master": f"local-cluster[{executors},1,{megabytes}]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.local.dir": str(folder),
        # Always two parts, so that even a small cohort has one on each of two executors.
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.adaptive.enabled": "false",
    }
