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

file(GLOB_RECURSE sources CONFIGURE_DEPENDS cpp/*.cpp)
pybind11_add_module(_core NO_EXTRAS ${sources})
target_include_directories(_core PRIVATE cpp)
target_include_directories(_core SYSTEM PRIVATE ${FFTW_INCLUDE_DIR})
target_link_libraries(_core PRIVATE ${FFTW_DOUBLE} ${FFTW_SINGLE} Threads::Threads)

# The two math flags change no result: they let loops with sqrt and selects vectorise.
target_compile_options(_core PRIVATE -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wno-psabi
                       -fopenmp-simd -fno-math-errno -fno-trapping-math -ffp-contract=fast)
# The hot loops ask for vectors themselves; -O3 only doubles the time to build.
target_compile_options(_core PRIVATE $<$<CONFIG:Release>:-O2 -ftree-vectorize>)
if(DIFFPHASE_WERROR)
  target_compile_options(_core PRIVATE -Werror)
endif()
if(DIFFPHASE_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_compile_options(_core PRIVATE ${sanitizers} -O1 -g1 -fno-omit-frame-pointer)
  target_link_options(_core PRIVATE ${sanitizers})
endif()

# MKL and pyFFTW export the same FFTW symbols; ours must neither show nor be replaced.
if(APPLE)
  target_link_options(_core PRIVATE LINKER:-exported_symbol,_PyInit__core)
else()
  target_link_options(_core PRIVATE LINKER:--exclude-libs,ALL)
endif()

install(TARGETS _core DESTINATION diffphase)
