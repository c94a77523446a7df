"""The MicroPython code that flashing runs on the board."""

from evencell.config.configuration import Configuration

TEMPORARY = "flash.tmp"
GAP = "flash.gap"
GUARD_MARK = b"# evencell: flash in progress\n"

# A watchdog outlives Ctrl-C. RP2040's can be stopped; STM32's is set to its longest, which
# applies from the next feed.
IDENTIFY = """\
import sys,machine
feed=int
i=sys.implementation
m=getattr(i,'_machine',sys.platform)
if 'RP2040' in m:machine.mem32[0x4005b000]=1<<30
if 'STM32F4' in m:feed=machine.WDT(timeout=30000).feed
feed()
print((m,i.version[:3],getattr(i,'_mpy',0)&255))
"""

# Each prints as it goes, so that slow flash is not taken for a lost board.
TOOLS = """\
import os,hashlib,binascii
def chunks(n):
 with open(n,'rb') as f:
  while b:=f.read(768):
   feed()
   yield b
def digest(n):
 h=hashlib.sha256()
 for b in chunks(n):h.update(b)
 return binascii.hexlify(h.digest()).decode()
def show(n):
 s=os.stat(n)
 if s[0]&0x4000:
  for e in os.listdir(n):show(n+'/'+e)
  print((n,-1,''))
 else:print((n,s[6],digest(n)))
def survey(names):
 print(os.statvfs(os.getcwd())[:4])
 for n in os.listdir():
  if n in names:show(n)
def dump(n):
 for b in chunks(n):print(binascii.b2a_base64(b).decode(),end='')
def each(do,names):
 for n in names:
  feed()
  do(n)
  print()
def put(t):
 feed()
 f.write(binascii.a2b_base64(t))
def place(t,n,h):
 if digest(t)!=h:raise OSError(n+' was damaged on its way')
 os.rename(t,n)
"""

# The stm32 port erases a whole sector, for up to a second, whenever a write moves to another one: about three
# times for each file. It also erases in the background after a write, and a UART can lose what comes then.
# So from hold() to release(), blocks wait in RAM, and go to the flash a sector at a time, the table last.
# This prints whether that can be done, which needs FAT on the internal flash.
HOLDING = """\
class Held:
 def __init__(s):s.places={};s.ram=memoryview(bytearray(64*512))
 def block(s,n):return s.ram[s.places[n]:s.places[n]+512]
 def readblocks(s,n,b):
  disk.readblocks(n,b)
  for i in range(0,len(b),512):
   if n in s.places:b[i:i+512]=s.block(n)
   n+=1
 def writeblocks(s,n,b):
  for i in range(0,len(b),512):
   if n not in s.places:
    if len(s.places)==64:s.flush()
    s.places[n]=512*len(s.places)
   s.block(n)[:]=memoryview(b)[i:i+512]
   n+=1
 def ioctl(s,op,arg):return 0 if op==3 else disk.ioctl(op,arg)
 def flush(s):
  feed()
  for n in sorted(s.places,reverse=True):
   disk.writeblocks(n,s.block(n))
   print(end='.')
  disk.ioctl(3,0)
  s.places.clear()
def mount(d):
 fs=vfs.VfsFat(d)
 vfs.umount('/flash');vfs.mount(fs,'/flash');os.chdir('/flash')
def sector(n):
 feed();b=bytearray(512);disk.readblocks(n,b);print(binascii.b2a_base64(b).decode())
def hold():mount(held)
def release():held.flush();mount(disk)
try:
 import pyb,vfs
 disk=pyb.Flash(start=0)
 vfs.VfsFat(disk).statvfs('/')
 held=os.getcwd()=='/flash' and Held()
except Exception:held=None
print((bool(held),))
"""


def guard(configuration: Configuration) -> bytes:
    """The boot.py of a half-flashed board: it needs no other file, and holds every output low."""
    stm32 = configuration.board.port == "stm32"
    lines = [
        "from machine import Pin",
        f"for n in {tuple(configuration.wiring.outputs)!r}:",
        f" {'getattr(Pin.cpu,n)' if stm32 else 'Pin(n)'}.init(Pin.OUT,Pin.PULL_DOWN,value=0)",
        *["import pyb", "if hasattr(pyb,'usb_mode'):pyb.usb_mode('VCP')"] * stm32,
        "print('The last flash did not finish. Run evencell flash again.')",
    ]
    return GUARD_MARK + "".join(f"{line}\n" for line in lines).encode()
