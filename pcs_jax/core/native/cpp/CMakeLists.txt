# One library for each vector width. The package chooses among them when it runs.
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
add_library(xla OBJECT xla.cc launch.cc)
target_include_directories(xla SYSTEM PRIVATE ${JAXLIB}/include)

function(add_kernels name)
  add_library(${name} MODULE passes.cc vcf.cc $<TARGET_OBJECTS:xla>)
  target_compile_options(${name} PRIVATE ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "_" SUFFIX ".so")
  install(TARGETS ${name} DESTINATION pcs_jax/core/native)
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512)
endif()
