cmake_minimum_required(VERSION 3.16)
file(STRINGS diffaec.h version REGEX "define DIFFAEC_VERSION")
string(REGEX MATCH "[0-9.]+" version "${version}")
project(diffaec VERSION ${version} DESCRIPTION "An acoustic echo canceller" LANGUAGES C)
include(GNUInstallDirs)

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# It is static unless BUILD_SHARED_LIBS is on.
file(GLOB sources CONFIGURE_DEPENDS *.c)
list(FILTER sources EXCLUDE REGEX "example\\.c$")
add_library(diffaec ${sources})
add_library(diffaec::diffaec ALIAS diffaec)
set_target_properties(diffaec PROPERTIES
  C_STANDARD 11 C_VISIBILITY_PRESET hidden POSITION_INDEPENDENT_CODE ON
  PUBLIC_HEADER diffaec.h VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR})
target_include_directories(diffaec INTERFACE ${PROJECT_SOURCE_DIR})
if(NOT MSVC)
  target_compile_options(diffaec PRIVATE -fno-math-errno -Wall -Wextra)
  target_link_libraries(diffaec PUBLIC m)
endif()

add_executable(example example.c)
target_link_libraries(example diffaec)

configure_file(diffaec.pc.in diffaec.pc @ONLY)
install(TARGETS diffaec)
install(FILES ${PROJECT_BINARY_DIR}/diffaec.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
install(FILES ../../weights/default.safetensors DESTINATION ${CMAKE_INSTALL_DATADIR}/diffaec OPTIONAL)
