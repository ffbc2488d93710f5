cmake_minimum_required(VERSION 3.24)
if(CMAKE_HOST_WIN32 OR CMAKE_SYSTEM_NAME STREQUAL "Windows")
  message(FATAL_ERROR "rdsmc_ext does not run on Windows. Install it under WSL: "
                      "https://learn.microsoft.com/windows/wsl/install")
endif()
project(rdsmc_ext LANGUAGES CXX)

option(RDSMC_WERROR "Treat compiler warnings as errors" OFF)
option(RDSMC_CUDA "Prebuild the CUDA kernels if nvcc is found" ON)
option(RDSMC_NEEDS_CUDA "Stop if it is not" OFF)
set(RDSMC_CUDA_ARCHITECTURES 75 80 90 100 120 CACHE STRING "GPU architectures to prebuild for")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

# Never -ffast-math: minus infinity and NaN carry meaning in the kernels.
add_compile_options(-Wall -Wextra -Wno-psabi -ffp-contract=fast -fno-math-errno
                    $<$<BOOL:${RDSMC_WERROR}>:-Werror>)

pybind11_add_module(_core NO_EXTRAS csrc/bindings.cpp csrc/cpu/launch.cpp csrc/cpu/threads.cpp
                    csrc/cuda/driver.cpp)
target_link_libraries(_core PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

function(add_prebuilt name table)
  add_library(${table} OBJECT csrc/cpu/prebuilt.cpp)
  target_compile_definitions(${table} PRIVATE RDSMC_TABLE=${table} RDSMC_TABLE_NAME="${name}")
  target_compile_options(${table} PRIVATE $<$<CONFIG:Release>:-O2> ${ARGN})
  target_link_libraries(_core PRIVATE ${table})
endfunction()

add_prebuilt(baseline kBaseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_prebuilt(avx2 kAvx2 -mavx2 -mfma)
  add_prebuilt(avx512 kAvx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()

install(TARGETS _core LIBRARY DESTINATION rdsmc_ext)
# Targets are compiled against these at run time.
install(DIRECTORY csrc/ DESTINATION rdsmc_ext/include
        FILES_MATCHING PATTERN "*.h" PATTERN "*.cuh" PATTERN "*.cu")

# One cubin for each architecture, loaded through the driver: nothing links against CUDA.
find_program(RDSMC_NVCC nvcc HINTS ENV CUDA_HOME /usr/local/cuda PATH_SUFFIXES bin)
if(RDSMC_NEEDS_CUDA AND NOT RDSMC_NVCC)
  message(FATAL_ERROR "nvcc was not found. Set CUDA_HOME.")
endif()
if(RDSMC_CUDA AND RDSMC_NVCC)
  execute_process(COMMAND ${RDSMC_NVCC} --list-gpu-code OUTPUT_VARIABLE known)
  file(GLOB headers CONFIGURE_DEPENDS csrc/kernels/*.h csrc/cuda/*.cuh)
  foreach(architecture IN LISTS RDSMC_CUDA_ARCHITECTURES)
    if(known MATCHES "sm_${architecture}\n")
      set(cubin ${CMAKE_BINARY_DIR}/sm_${architecture}.cubin)
      add_custom_command(
        OUTPUT ${cubin}
        COMMAND ${RDSMC_NVCC} -std=c++17 -cubin -ftz=true -arch=sm_${architecture}
                $<$<BOOL:${RDSMC_WERROR}>:--Werror=all-warnings>
                -o ${cubin} ${CMAKE_SOURCE_DIR}/csrc/cuda/kernels.cu
        DEPENDS csrc/cuda/kernels.cu ${headers}
        COMMAND_EXPAND_LISTS VERBATIM)
      add_custom_target(cubin_${architecture} ALL DEPENDS ${cubin})
      install(FILES ${cubin} DESTINATION rdsmc_ext/cubins)
    endif()
  endforeach()
endif()
