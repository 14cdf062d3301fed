import pytest
from typer.testing import CliRunner

from tailparity.cli import app


@pytest.fixture
def prices(stocks):
    return (1 + stocks.iloc[:, :3]).cumprod()


@pytest.fixture
def allocate(prices, tmp_path):
    def run(options="", table=prices, command="allocate"):
        table.to_csv(tmp_path / "prices.csv")
        return CliRunner().invoke(app, [command, str(tmp_path / "prices.csv"), *options.split()])

    return run
