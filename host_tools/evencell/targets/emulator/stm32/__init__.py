"""An STM32F4 on unicorn. Register facts are from ST's RM0090 and Arm's ARMv7-M reference manual."""
