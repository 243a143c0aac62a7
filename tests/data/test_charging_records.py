"""Charging records in the forms that operators export."""

import json

import numpy as np
import pytest

from cosim import InputError
from cosim.components.charging.records import SessionFormat, read_sessions


def minutes(instants):
    return [time.replace("T", " ") for time in np.datetime_as_string(instants.view("M8[ns]"), "m")]


# Each holds the same two visits: A from 17:00 to 07:30 the next day with 22.5 kWh, and B from 18:00 to 19:00 with 7.
EXPORTS = [
    "station,arrival,departure,energy_kwh\nB,2024-06-21 18:00,2024-06-21 19:00,7\n"
    "A,2024-06-21 17:00,2024-06-22 07:30,22.5\nTotal,,,29.5",
    "Station Name,MAC Address,Start Date,Start Time Zone,End Date,End Time Zone,Transaction Date (Pacific Time),"
    "Total Duration (hh:mm:ss),Charging Time (hh:mm:ss),Energy (kWh),GHG Savings (kg),Port Type,Ended By\n"
    "A,00:0D,6/21/2024 10:00,PDT,6/22/2024 0:30,PDT,6/22/2024 0:31,14:30:00,3:10:00,22.5,9,Level 2,Plug Out\n"
    "B,00:0E,6/21/2024 11:00,PDT,6/21/2024 19:00,UTC,6/21/2024 12:01,1:00:00,1:00:00,7,3,Level 2,Customer",
    "_id,CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Site,Model\n"
    "1,A,1,21/06/2024,17:00,22/06/2024,07:30,22.5,Depot,7kW\n2,B,2,21/06/2024,18:00,21/06/2024,19:00,7,Depot,7kW",
    "ChargingEvent,CPID,StartDate,StartTime,EndDate,EndTime,Energy,PluginDuration\n"
    "1,A,2024-06-21,17:00:00,2024-06-22,07:30:00,22.5,14.5\n2,B,2024-06-21,18:00:00,2024-06-21,19:00:00,7,1",
    "TransactionId;ChargePoint;Connector;UTCTransactionStart;UTCTransactionStop;StartCard;ConnectedTime;ChargeTime;"
    "TotalEnergy;MaxPower\n1;A;1;2024-06-21 17:00:00;2024-06-22 07:30:00;x9;14,5;3,1;22,5;7,2\n"
    "2;B;1;2024-06-21 18:00:00;2024-06-21 19:00:00;y7;1;1;7;7,2",
    "sessionId,kwhTotal,dollars,created,ended,startTime,endTime,chargeTimeHrs,weekday,stationId,locationId\n"
    "1,22.5,0,0024-06-21 17:00:00,0024-06-22 07:30:00,17,7,14.5,Fri,A,9\n"
    "2,7,0,0024-06-21 18:00:00,0024-06-21 19:00:00,18,19,1,Fri,B,9",
    "start_date,station_name,charging_time_hh_mm_ss,energy_kwh\n"
    "2024-06-21T13:00:00-04:00,A,14:30:00,22.5\n2024-06-21T14:00:00-04:00,B,01:00:00,7",
    "Charger,Date,Start,End,Consumption (Wh)\nA,2024-06-21,17:00,07:30,22500\nB,2024-06-21,18:00,19:00,7000",
    "Ladepunkt;Ladebeginn;Ladeende;Ladedauer;Energiemenge (kWh);Kosten (EUR)\n"
    "A;21.06.2024 17:00;22.06.2024 07:30;14:30;22,5;9,00\nB;21.06.2024 18:00;21.06.2024 19:00;01:00;7;2,80",
    "Borne;Date de début;Date de fin;Énergie (Wh)\n"
    "A;21/06/2024 17:00;22/06/2024 07:30;22 500\nB;21/06/2024 18:00;21/06/2024 19:00;7 000",
    "evse_id,charge_start,charge_end,plug_in,plug_out,energy_kwh,price_per_kwh,start_soc\n"
    "A,2024-06-21 23:00,2024-06-22 02:00,2024-06-21 17:00,2024-06-22 07:30,22.5,0.3,20\n"
    "B,2024-06-21 18:05,2024-06-21 18:55,2024-06-21 18:00,2024-06-21 19:00,7,0.3,50",
    "chargeBoxId,startTimestamp,stopTimestamp,meterStart [Wh],meterStop [Wh]\n"
    "A,1718989200,1719041400,1000,23500\nB,1718992800,1718996400,50,7050",
    "Station,Date,Time,Duration,Energy\nA,21 Jun 2024,5:00 PM,14h 30m,22.5 kWh\nB,21 Jun 2024,6:00 PM,1h,7000 Wh",
    "station,start,duration_min,kWh\nA,2024-06-21 17:00,870,22.5\nB,2024-06-21 18:00,60,7",
    "EVSE ID,Session Start,Session End,Peak Power (kW),Energy Cost,Energy Delivered (kWh)\n"
    "A,45464.7083333333,45465.3125,7.2,3,22.5\nB,45464.75,45464.7916666667,7.2,1,7",
    "Station,Connection Start Time,Connection End Time,Energy Charged (kWh)\n"
    "A,2024-06-21 17:00,2024-06-22 07:30,22.5\nB,2024-06-21 18:00,2024-06-21 19:00,7",
    "Station,Start,End,Connection Time,kWh\n"
    "A,2024-06-21 17:00,2024-06-22 07:30,14:30:00,22.5\nB,2024-06-21 18:00,2024-06-21 19:00,01:00:00,7",
    "station_name,start_date,end_date,energy_k_wh\n"
    "A\u00a0,2024-06-21 17:00,2024-06-22 07:30,22.5\n\uff22,2024-06-21 18:00,2024-06-21 19:00,7",
    "Station,Charge Start Time,Charge End Time,Energy Consumed(Wh),Charge Duration (mins)\n"
    "A,2024-06-21 17:00,2024-06-22 07:30,22500,870\nB,2024-06-21 18:00,2024-06-21 19:00,7000,60",
    "ChargerID,CarKW,CarKWh,StartTime,StopTime,ConsumedkWh\n"
    "A,7,40,2024-06-21 17:00,2024-06-22 07:30,22.5\nB,7,64,2024-06-21 18:00,2024-06-21 19:00,7",
    "Serial Number,Connector,Start,End,Solar energy (kWh),Total grid energy (kWh),Energy (kWhs)\n"
    "A,1,2024-06-21 17:00,2024-06-22 07:30,2,20.5,22.5\nB,1,2024-06-21 18:00,2024-06-21 19:00,1,6,7",
    "Date,Site,Connector ID,Connected Time,Disconnected Time,Charge Duration (min),Energy Provided (kWh)\n"
    "06/21/2024,A,1,17:00:00,07:30:00,190,22.5\n06/21/2024,B,1,18:00:00,19:00:00,50,7",
    "ChargeBox ID,Start Date/Time,Start Value,Stop Date/Time,Stop Value,Stop Reason\n"
    "A,2024-06-21 17:00,100,2024-06-22 07:30,122.5,Local\nB,2024-06-21 18:00,5,2024-06-21 19:00,12,Local",
    "location.evse_uid,carConnected,carDisconnected,kiloWattHours\n"
    "A,2024-06-21T17:00Z,2024-06-22T07:30Z,22.5\nB,2024-06-21T18:00Z,2024-06-21T19:00Z,7",
    "Laadpunt;Start;Ende;Zählerstand Anfang [kWh];Zählerstand Ende [kWh]\n"
    "A;21.06.2024 17:00;22.06.2024 07:30;100;122,5\nB;21.06.2024 18:00;21.06.2024 19:00;5;12",
]


@pytest.mark.parametrize("content", EXPORTS, ids=[content[:40] for content in EXPORTS])
def test_exports_of_many_operators(write, content):
    sessions = read_sessions(write(content))
    assert sessions.station.tolist() == ["A", "B"]
    assert minutes(sessions.arrival_ns) == ["2024-06-21 17:00", "2024-06-21 18:00"]
    assert minutes(sessions.departure_ns) == ["2024-06-22 07:30", "2024-06-21 19:00"]
    assert sessions.delivered_kwh.tolist() == sessions.requested_kwh.tolist() == [22.5, 7]
    assert sessions.rows == 2


def test_the_drivers_last_word_counts(write):
    inputs = [
        {"kWhRequested": kwh, "WhPerMile": 400, "requestedDeparture": f"Fri, 21 Jun 2024 {hour}:00:00 GMT"}
        for kwh, hour in ((8, 19), (20, 22))
    ]
    visit = {
        "connectionTime": "Fri, 21 Jun 2024 17:00:00 GMT",
        "doneChargingTime": "Fri, 21 Jun 2024 18:00:00 GMT",
        "disconnectTime": "Fri, 21 Jun 2024 23:00:00 GMT",
        "kWhDelivered": 6.5,
        "stationID": "A",
        "timezone": "America/Los_Angeles",
    }
    document = json.dumps({"_meta": {}, "_items": [visit | {"userInputs": inputs}, visit | {"userInputs": None}]})
    for content in (document, document[:-2] + ","):
        sessions = read_sessions(write(content))
        assert minutes(sessions.stated_departure_ns) == ["2024-06-21 22:00", "2024-06-21 23:00"]
        assert (sessions.requested_kwh.tolist(), sessions.delivered_kwh.tolist()) == ([20, 6.5], [6.5, 6.5])


def test_unusable_rows_are_counted_and_implausible_ones_pointed_out(write):
    rows = [
        "A,,2024-06-21 19:00,7",
        "A,0001-01-01 00:00,2024-06-21 19:00,7",
        "A,2024-06-21 18:00,still there,7",
        "A,2024-06-21 18:00,2024-06-21 18:00,7",
        "A,2024-06-21 18:00,2024-06-21 19:00,0",
        "A,2024-06-21 18:00,2024-06-21 19:00,lots",
        "A,2024-06-21 18:00,2024-07-21 19:00,7",
        "A,2024-06-21 18:00,2024-06-21 18:01,70",
        "A,0014-06-21 18:00,0014-06-21 19:00,7",
        "A,1970-01-01 00:00,1970-01-01 01:00,7",
        "Total Energies,2024-06-21 18:00,2024-06-21 19:00,7",
        "Total Energies,2024-06-21 18:00,2024-06-21 19:00,7",
    ]
    sessions = read_sessions(write("\n".join(["station,arrival,departure,energy_kwh", *rows])))
    assert sessions.unusable == {"no arrival": 2, "no departure": 1, "no positive length": 1, "no positive energy": 2}
    assert (len(sessions), sessions.rows) == (6, 12)
    notices = "\n".join(sessions.notices)
    for expected in (
        "(line 8) with a stay of over a week",
        "(line 9) with a mean power above",
        "a year like 0014, which is read as 2014 (line 10",
        "(line 11) dated before 2005",
        "(line 13) repeating",
        '(line 4, "still there")',
        '(line 7, "lots")',
    ):
        assert expected in notices


def test_columns_mapped_by_hand(write):
    path = write("where,a,b,c,amount\nA,2024-06-21,17:00,2024-06-22 07:30,22500\n")
    with pytest.raises(InputError, match=r'columns = { arrival = "...", departure = "...", energy = "..." }'):
        read_sessions(path)
    columns = {"station": 1, "arrival": ["a", "b"], "departure": "C", "energy": "amount"}
    with pytest.raises(InputError, match="`energy_unit"):
        read_sessions(path, SessionFormat(columns=columns))
    sessions = read_sessions(path, SessionFormat(columns=columns, energy_unit="Wh"), "Europe/Berlin")
    assert (minutes(sessions.arrival_ns), sessions.delivered_kwh[0]) == (["2024-06-21 15:00"], 22.5)


def test_date_order_comes_from_the_stays_or_the_user(write):
    overnight = write("start,end,kWh\n03/04/2024 18:00,04/04/2024 07:00,9\n")
    assert minutes(read_sessions(overnight).arrival_ns) == ["2024-04-03 18:00"]
    same_day = write("start,end,kWh\n03/04/2024 18:00,03/04/2024 19:00,9\n")
    with pytest.raises(InputError, match="`date_order"):
        read_sessions(same_day)
    assert minutes(read_sessions(same_day, SessionFormat(date_order="mdy")).arrival_ns) == ["2024-03-04 18:00"]


def test_stays_over_clock_changes_have_their_real_length(write):
    rows = [
        "2024-03-30 22:00,2024-03-31 06:00",
        "2024-10-26 22:00,2024-10-27 06:00",
        "2024-10-27 02:40,2024-10-27 02:10",
    ]
    sessions = read_sessions(write("start,end,kWh\n" + "".join(f"{row},3\n" for row in rows)), None, "Europe/Oslo")
    assert ((sessions.departure_ns - sessions.arrival_ns) / 3.6e12).tolist() == [7, 9, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("start,end,kWh\n2024-06-21,2024-06-22,3\n", "no times of day"),
        ("start,duration,kWh\n2024-06-21 10:00,90,3\n", "`duration_unit`"),
        ("start,end,kWh\n2024-06-21 10:00,2024-06-21 09:00,3\n", "none of its rows is usable"),
        ("start,end,power (kW)\n2024-06-21 10:00,2024-06-21 11:00,3\n", "no column was recognised for the energy"),
        ("start;end;kWh\n2024-06-21 10:00;2024-06-21 11:00;3,125\n", "`decimal"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read_sessions(write(content))
