cmake_minimum_required(VERSION 3.21)
project(diffphase LANGUAGES CXX)

option(DIFFPHASE_WERROR "Treat compiler warnings as errors" OFF)
option(DIFFPHASE_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF)

include(cmake/StaticFFTW.cmake)
find_package(Threads REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

file(GLOB core_sources CONFIGURE_DEPENDS cpp/core/*/*.cpp)
file(GLOB binding_sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)
pybind11_add_module(_core NO_EXTRAS ${binding_sources})
add_library(numerics OBJECT ${core_sources})
target_include_directories(numerics SYSTEM PRIVATE ${FFTW_INCLUDE_DIR})
target_link_libraries(_core PRIVATE numerics ${FFTW_DOUBLE} ${FFTW_SINGLE} Threads::Threads)

# The hot loops ask for vectors themselves, and none is in the bindings: higher levels would only
# double the time to build.
target_compile_options(numerics PRIVATE $<$<CONFIG:Release>:-O2 -ftree-vectorize>)
target_compile_options(_core PRIVATE $<$<CONFIG:Release>:-Og>)
set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
foreach(target _core numerics)
  # One translation unit each, so that headers and templates are compiled once.
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0
                        POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_include_directories(${target} PRIVATE cpp)
  # The two math flags change no result: they let loops with sqrt and selects vectorise.
  target_compile_options(${target} PRIVATE -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wno-psabi
                         -fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=fast)
  # GCC otherwise spends a tenth of its time collecting garbage.
  target_compile_options(${target} PRIVATE $<$<CXX_COMPILER_ID:GNU>:--param=ggc-min-heapsize=786432>)
  if(DIFFPHASE_WERROR)
    target_compile_options(${target} PRIVATE -Werror)
  endif()
  if(DIFFPHASE_SANITIZE)
    target_compile_options(${target} PRIVATE ${sanitizers} -O1 -g1 -fno-omit-frame-pointer)
  endif()
endforeach()
if(DIFFPHASE_SANITIZE)
  target_link_options(_core PRIVATE ${sanitizers})
endif()

# MKL and pyFFTW export the same FFTW symbols; ours must neither show nor be replaced.
if(APPLE)
  target_link_options(_core PRIVATE LINKER:-exported_symbol,_PyInit__core)
else()
  target_link_options(_core PRIVATE LINKER:--exclude-libs,ALL)
endif()

install(TARGETS _core DESTINATION diffphase)
