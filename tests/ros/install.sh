#!/usr/bin/env bash
# install.sh PYTHON FOLDER: a venv with real ROS 2, for the tests. FOLDER/setup.bash stands for a lab's own.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
"$1" -m venv --clear "$2"
venv=$(realpath "$2")
"$venv/bin/pip" install -q --no-deps --prefer-binary -r "$here/requirements.txt"
echo "export PATH=\"$venv/bin:\$PATH\" AMENT_PREFIX_PATH=\"$venv\"" >"$venv/setup.bash"
source "$venv/setup.bash"

# The wheels' CMake files hold paths of the machine that built them.
include=$(python -c 'import sysconfig; print(sysconfig.get_path("include"))')
grep -rlZ /opt/python/cp --include='*.cmake' "$venv/share" | xargs -0 sed -Ei \
  "s:/opt/python/cp[0-9a-z-]+/include/python[0-9.]+:$include:g; s:/opt/python/cp[0-9a-z-]+/lib:$venv/lib:g"

# build PACKAGE DEPENDENCY: a message package that has no wheel, from the .msg files in messages/PACKAGE.
build() {
  local source=$venv/src/$1
  mkdir -p "$source"
  cp -r "$here/messages/$1" "$source/msg"
  cat >"$source/package.xml" <<XML
<package format="3">
  <name>$1</name><version>0.0.0</version><description>For tests.</description><license>none</license>
  <maintainer email="tests@example.com">tests</maintainer>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
XML
  cat >"$source/CMakeLists.txt" <<CMAKE
cmake_minimum_required(VERSION 3.20)
project($1)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package($2 REQUIRED)
rosidl_generate_interfaces($1 $(cd "$source" && echo msg/*.msg) DEPENDENCIES $2)
ament_package()
CMAKE
  {
    cmake -S "$source" -B "$source/build" -DCMAKE_PREFIX_PATH="$venv" -DCMAKE_INSTALL_PREFIX="$venv" \
      -DCMAKE_INSTALL_LIBDIR=lib -DPython3_EXECUTABLE="$venv/bin/python" -DBUILD_TESTING=OFF &&
      cmake --build "$source/build" && cmake --install "$source/build"
  } >"$source/log" 2>&1 || { tail -40 "$source/log" >&2; return 1; }
}
build ackermann_msgs std_msgs &
first=$!
build tf2_msgs geometry_msgs
wait "$first"
python -c 'import rclpy, ackermann_msgs.msg, tf2_msgs.msg'
