<!-- A service for the site "north", for WinSW 2. Installation is in docs/installing.md. -->
<service>
  <id>milops-rt-north</id>
  <name>milops-rt (north)</name>
  <description>Pump scheduling for site north</description>
  <executable>C:\milops-rt\current\Scripts\milops-rt.exe</executable>
  <arguments>run C:\milops-rt\north\site.toml</arguments>
  <serviceaccount>
    <domain>NT AUTHORITY</domain>
    <user>LocalService</user>
  </serviceaccount>
  <startmode>Automatic</startmode>
  <!-- Never give up restarting: nobody may be there to start it again. -->
  <onfailure action="restart" delay="10 sec" />
  <!-- On Ctrl+C the daemon stops its own solver process, then publishes that it is offline. -->
  <stopparentprocessfirst>true</stopparentprocessfirst>
  <stoptimeout>15 sec</stoptimeout>
  <logpath>C:\milops-rt\north\logs</logpath>
  <log mode="roll-by-size" />
</service>
