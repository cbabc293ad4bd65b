# The native kernels. If this build fails, pyproject.toml installs the package without them.
cmake_minimum_required(VERSION 3.20)
project(pcs_jax LANGUAGES CXX)

option(PCS_STRICT "Treat warnings as errors" OFF)
option(PCS_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# These let loops vectorise. Unlike -ffast-math, they keep NaN, infinities and denormals.
add_compile_options(-ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra)
if(PCS_STRICT)
  add_compile_options(-Werror)
endif()
if(PCS_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

# Each install by pip empties the top directory's CMakeFiles. A subdirectory's objects survive.
add_subdirectory(pcs_jax/core/native/cpp)
