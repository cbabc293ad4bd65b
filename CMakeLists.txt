# The native kernels: one library for each vector width, chosen at run time.
# If this build fails, pyproject.toml installs the package without them.
cmake_minimum_required(VERSION 3.20)
project(pcs_jax LANGUAGES CXX)

option(PCS_STRICT "Treat warnings as errors" OFF)
option(PCS_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(SOURCES pcs_jax/native/cpp)

# These let loops vectorise. Unlike -ffast-math, they keep NaN, infinities and denormals.
add_compile_options(-ffp-contract=fast -fno-math-errno -fno-trapping-math -Wall -Wextra)
if(PCS_STRICT)
  add_compile_options(-Werror)
endif()
if(PCS_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
add_library(xla OBJECT ${SOURCES}/xla.cc)
target_include_directories(xla SYSTEM PRIVATE ${JAXLIB}/include)

function(add_kernels name)
  add_library(${name} MODULE ${SOURCES}/passes.cc ${SOURCES}/vcf.cc $<TARGET_OBJECTS:xla>)
  target_compile_options(${name} PRIVATE ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "_" SUFFIX ".so")
  install(TARGETS ${name} DESTINATION pcs_jax/native)
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
endif()
