"""Replays an NTU VIRAL bag as it was downloaded, with the ground truth drawn over the estimate."""

from pathlib import Path

from ament_index_python.packages import get_package_prefix
from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    Shutdown,
)
from launch.conditions import IfCondition
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

ARGUMENTS = {
    "bag": (None, "The bag, or the folder that it was downloaded in."),
    "rate": ("1.0", "Speed, as a multiple of real time."),
    "start": ("0", "Seconds to skip."),
    "duration": ("", "Seconds to play; all if empty."),
    "config": ("ntu_viral", "A preset or a file."),
    "rviz": ("true", "Start RViz. Without it, the launch saves and ends with the bag."),
}


def start_player(context):
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    rlvio = Path(get_package_prefix("rlvio_ros"), "lib", "rlvio_ros", "rlvio")
    command = [str(rlvio), "play", str(Path(given["bag"]).expanduser())]
    command += [f"--{name}={given[name]}" for name in ("rate", "start", "duration") if given[name]]
    is_watched = IfCondition(LaunchConfiguration("rviz")).evaluate(context)

    def on_exit(event, context):
        is_over = event.returncode or not is_watched
        return (
            Shutdown(reason="the player has ended") if is_over and not context.is_shutdown else None
        )

    return [ExecuteProcess(cmd=command, name="player", output="screen", on_exit=on_exit)]


def generate_launch_description():
    nodes = PythonLaunchDescriptionSource(str(Path(__file__).with_name("rlvio.launch.py")))
    return LaunchDescription(
        [
            *(
                DeclareLaunchArgument(name, default_value=default, description=description)
                for name, (default, description) in ARGUMENTS.items()
            ),
            IncludeLaunchDescription(nodes),
            Node(
                package="rlvio_ros",
                executable="truth_overlay",
                namespace=LaunchConfiguration("namespace"),
                parameters=[
                    {"config": ParameterValue(LaunchConfiguration("config"), value_type=str)}
                ],
                output="screen",
            ),
            OpaqueFunction(function=start_player),
        ]
    )
